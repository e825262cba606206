from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

from echo_ddsaf._settings import Settings
from echo_ddsaf.offline._batch import Work, clean_pairs, running
from echo_ddsaf.offline._batch.pairing import Candidate
from echo_ddsaf.offline._inputs import Choice
from echo_ddsaf.offline._pair import Options


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    def windows_pool(jobs, *_):
        if jobs > 61:
            raise ValueError("max_workers must be <= 61")
        return ThreadPoolExecutor(1)

    monkeypatch.setattr(running, "ProcessPoolExecutor", windows_pool)
    monkeypatch.setattr(running, "sys", SimpleNamespace(platform="win32"))
    lone = [Candidate(str(number), Path(), [Path("mic.wav")], []) for number in range(70)]
    work = Work(Options(Settings()), Choice(), Choice(), force=False)
    assert len(list(clean_pairs(lone, work, jobs=128))) == 70
