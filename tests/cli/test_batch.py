import json
import signal
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rich.cells import cell_len
from typer.testing import CliRunner

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf.cli.main import app
from tests.offline.commands import run, sends_signals, signal_while_writing
from tests.offline.pairs import names_in, screen_recording, tidy, write, write_pair
from tests.support import removed_db


def test_a_bad_pair_fails_alone(tmp_path):
    write_pair(tmp_path / "in", "[red]a_mic.wav", "[red]a_lpb.wav")
    write_pair(tmp_path / "in", "bad_mic.wav", "bad_ref.wav")["mic"].write_text("not audio")
    write_pair(tmp_path / "in" / "call", "mic.flac", "far.wav")
    done = run(tmp_path, "batch in -o out --jobs 2")
    *rows, totals = done.stdout.splitlines()[1:]
    statuses = [row.split()[:2] for row in rows]
    assert statuses == [["[red]a", "done"], ["bad", "failed"], ["call", "done"]]
    assert (totals, done.returncode) == ("2 done, 0 skipped, 1 failed", 1)
    assert "bad_mic.wav is text" in done.stderr
    assert "Traceback" not in done.stderr
    for name in ("[red]a_clean.wav", "call/clean.flac"):
        assert removed_db(tidy().mic, soundfile.read(tmp_path / "out" / name)[0]) > 25


def test_a_second_run_skips_what_is_finished_and_keeps_strangers(tmp_path, monkeypatch):
    def batch(flags=""):
        done = CliRunner().invoke(app, f"batch in -o out --jobs 1 --json {flags}")
        return done.exit_code, [pair["status"] for pair in json.loads(done.stdout)["pairs"]]

    monkeypatch.chdir(tmp_path)
    write_pair(tmp_path / "in", "a_mic.wav", "a_far.wav")
    assert batch() == (0, ["done"])
    write_pair(tmp_path / "in", "b_mic.wav", "b_far.wav")
    assert batch() == (0, ["skipped", "done"])
    stranger = tmp_path / "out" / "b_clean.wav"
    stranger.write_bytes(b"precious")
    assert batch() == (1, ["skipped", "failed"])
    assert stranger.read_bytes() == b"precious"
    assert batch("--force") == (0, ["done", "done"])


def test_denoise_reaches_a_pair_with_no_echo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(tidy().far))
    write(write_pair(tmp_path / "in")["mic"], noise)
    done = CliRunner().invoke(app, "batch in -o out --denoise", catch_exceptions=False)
    assert "only noise was removed" in done.stderr
    assert removed_db(noise, soundfile.read("out/clean.wav")[0]) > 6


@pytest.mark.parametrize("number", ["SIGINT", "SIGKILL"])
@sends_signals
def test_stopping_ends_the_workers_and_leaves_no_partial_file(tmp_path, number):
    number = getattr(signal, number)
    for name in "abc":
        write_pair(tmp_path / "in", f"{name}_mic.wav", f"{name}_far.wav", seconds=120)
    # Standard error closes only when the last worker has gone.
    status, messages = signal_while_writing(tmp_path, "batch in -o out --jobs 2", number)
    assert status != 0
    assert "Traceback" not in messages
    assert names_in(tmp_path / "out") == []


def test_every_file_that_is_left_out_is_named_and_any_script_lines_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["ep 2", "会議\u3000一", "می\u200cشود"]
    for name in names:
        write_pair(tmp_path / "in", f"{name} mic.wav", f"{name} far.wav", seconds=2)
    write(tmp_path / "in" / "jingle.wav", tidy().far)
    done = CliRunner().invoke(app, "batch in -o out --jobs 1")
    head, *rows, jingle, totals = done.stdout.splitlines()
    assert [row.partition("  ")[0] for row in rows] == sorted(names)
    assert {cell_len(row[: row.index("done")]) for row in rows} == {head.index("status")}
    assert jingle.split()[:3] == ["jingle.wav", "left", "out"]
    assert (totals, done.exit_code) == ("3 done, 0 skipped, 0 failed, 1 left out", 0)
    again = json.loads(CliRunner().invoke(app, "batch in -o out --jobs 1 --json").stdout)
    assert again["left_out"] == [str(Path("in", "jingle.wav"))]


def test_screen_recordings_and_headerless_pairs_are_cleaned_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "in" / "call_mic.ul", tidy().mic, subtype="ULAW", format="RAW")
    write(tmp_path / "in" / "call_far.pcm", tidy().far, subtype="PCM_16", format="RAW")
    screen_recording(tmp_path / "in" / "stream.mp4")
    line = (
        "batch in -o out --jobs 1 --json --mic-track 2 --far-track 1"
        " --raw-rate 16000 --raw-encoding mulaw --far-raw-encoding s16le"
    )
    assert json.loads(CliRunner().invoke(app, line).stdout)["done"] == 2
    for name, track in ("call_clean.wav", 1), ("stream_clean.mp4", 2):
        clean = np.concatenate(list(AudioFile(tmp_path / "out" / name, track).blocks()))
        assert removed_db(tidy().mic, clean) > 25
    assert json.loads(CliRunner().invoke(app, line).stdout)["skipped"] == 2
