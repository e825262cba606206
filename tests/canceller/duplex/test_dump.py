"""What a dump holds, and how it fails. tests/cli/test_replay.py plays it again."""

import copy
import errno
import gc
import json
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile

from echo_ddsaf import DuplexCanceller
from echo_ddsaf._replay.reading import Recording
from echo_ddsaf.canceller._duplex import _dump

PACKET = np.arange(320, dtype="<i2").tobytes()


def talk(aec, packets):
    return b"".join(aec.capture(PACKET) for _ in range(packets))


def captures(folder):
    return sum(call.name == "capture" for call in Recording(folder).calls())


def ended(aec):
    aec._dump._wake.set()
    aec._dump._thread.join(20)
    return not aec._dump._thread.is_alive()


def test_it_is_ordinary_audio_and_text(tmp_path):
    aec = DuplexCanceller(dump=tmp_path / "new" / "call", name="Ada", tail_ms=np.float32(64))
    aec.playback(PACKET, 24000)
    clean = aec.capture(PACKET, start_s=5)
    aec.interrupt()
    clean += aec.flush()
    folder = tmp_path / "new" / "call"
    assert aec.summary["dump"] == str(folder)
    header, *calls = map(json.loads, (folder / "calls.jsonl").read_text().splitlines())
    assert (header["version"], header["name"], header["settings"]["tail_ms"]) == (1, "Ada", 64)
    assert [call["call"] for call in calls] == ["playback", "capture", "interrupt", "capture"]
    assert calls[1]["start_s"] == 5
    sounds = {
        "playback": (PACKET, 24000),
        "mic": (PACKET + bytes(704), 16000),
        "clean": (clean, 16000),
    }
    for name, expected in sounds.items():
        samples, rate = soundfile.read(folder / f"{name}.wav", dtype="int16")
        assert (samples.tobytes(), rate) == expected


def test_calls_share_a_folder_and_replace_nothing(tmp_path):
    (tmp_path / "mic.wav").write_text("mine")
    calls = [DuplexCanceller(dump=tmp_path) for _ in range(3)]
    unused = copy.deepcopy(calls[0])
    for n, aec in enumerate([*calls, unused]):
        talk(aec, n)
    for aec in [*calls, unused]:
        aec.flush()
    assert (tmp_path / "mic.wav").read_text() == "mine"
    assert sorted(map(captures, tmp_path.glob("call-*"))) == [1, 2, 3]


def test_it_stops_at_its_limit_and_the_call_goes_on(tmp_path, caplog):
    aec = DuplexCanceller(dump=tmp_path, dump_max_mb=0.05, name="Ada")
    assert talk(aec, 100) == talk(DuplexCanceller(), 100)
    assert ended(aec)
    assert 48_000 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 50_000
    [message] = caplog.messages
    assert message.startswith("Ada: ")
    assert "raise dump_max_mb" in message
    assert captures(tmp_path) > 30


def test_a_full_disk_costs_only_the_end(tmp_path, monkeypatch, caplog):
    def write_half(file, position, data):
        write(file, position, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    aec, write = DuplexCanceller(dump=tmp_path), _dump._write_at
    talk(aec, 9)
    aec.flush()
    monkeypatch.setattr(_dump, "_write_at", write_half)
    talk(aec, 10)
    assert ended(aec)
    assert len(talk(aec, 10)) == 6400
    assert ["No space left" in message for message in caplog.messages] == [True]
    assert captures(tmp_path) == 10


def test_a_folder_that_cannot_be_made_is_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    aec = DuplexCanceller(dump=tmp_path / "file")
    talk(aec, 1)
    assert ended(aec)
    assert ["writable folder" in message for message in caplog.messages] == [True]


def test_a_disk_that_hangs_holds_up_no_audio_and_fills_no_memory(tmp_path, monkeypatch, caplog):
    may_write, write = threading.Event(), _dump._write_at
    monkeypatch.setattr(_dump, "_write_at", lambda *how: may_write.wait(60) and write(*how))
    monkeypatch.setattr(_dump, "_MAX_BACKLOG_BYTES", 20 * 2 * len(PACKET))
    aec = DuplexCanceller(dump=tmp_path)
    talk(aec, 100)
    may_write.set()
    assert ended(aec)
    assert captures(tmp_path) == 21
    assert ["could not keep up" in message for message in caplog.messages] == [True]


def test_its_thread_ends_with_the_canceller(tmp_path):
    aec = DuplexCanceller(dump=tmp_path)
    talk(aec, 5)
    thread = aec._dump._thread
    del aec
    gc.collect()
    thread.join(20)
    assert not thread.is_alive()
    assert captures(tmp_path) == 5


@pytest.mark.parametrize("is_killed", [False, True])
def test_it_outlives_its_process(is_killed, tmp_path):
    script = f"""
import os, sys, time
from echo_ddsaf import DuplexCanceller
aec = DuplexCanceller(dump=sys.argv[1])
for _ in range(50):
    aec.capture(bytes(640))
while {is_killed}:
    aec.capture(bytes(640))
    if aec.summary["dump"] and os.path.getsize(sys.argv[1] + "/calls.jsonl") > 9000:
        os.kill(os.getpid(), 9)
    time.sleep(0.001)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], timeout=200, check=not is_killed)
    assert captures(tmp_path) >= 50
    assert soundfile.info(tmp_path / "mic.wav").frames >= 50 * 320
