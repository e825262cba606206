import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

from echo_ddsaf import DuplexCanceller, EchoError
from echo_ddsaf.canceller._duplex import _dump
from echo_ddsaf.cli.main import app
from tests.canceller.duplex.calls import PACKET, as_pcm, echo_of, serve
from tests.support import RATE, far_speech, near_speech

FAR = as_pcm(far_speech(6))
MIC = as_pcm(echo_of(far_speech(6), RATE, 200))
N = np.arange(300)
FIRST_VERSION = Path(__file__).parent / "dump_version_1"


def replay(*arguments):
    return CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False)


def diagnosis(folder, monkeypatch):
    monkeypatch.setattr("echo_ddsaf._replay.picture.draw_call", lambda *_: None)
    result = json.loads(replay(folder, "--json").stdout)
    assert result["identical"]
    return result["diagnosis"]


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The dump's, which a busy machine must not move."""

    class Clock:
        now_s = 0.0

        def monotonic(self):
            return self.now_s

    monkeypatch.setattr(_dump, "time", clock := Clock())
    return clock


@pytest.fixture
def copied(tmp_path):
    return Path(shutil.copytree(FIRST_VERSION, tmp_path / "dump"))


def test_a_lossy_call_gives_the_same_samples_and_the_loss_is_named(tmp_path):
    aec = DuplexCanceller(dump=tmp_path, tail_ms=100)
    aec.playback(FAR)
    _, clean = serve(aec, MIC, N / 50, N % 40 != 39)
    outcome = replay(tmp_path)
    assert "same samples" in outcome.stdout
    assert "Microphone audio was lost 7 times, for 0.14 s in all" in outcome.stdout
    replayed = soundfile.read(tmp_path / "replayed.wav", dtype="int16")[0]
    assert np.array_equal(replayed[aec.latency_samples :], clean)
    assert (tmp_path / "replayed.png").read_bytes().startswith(b"\x89PNG")


def test_every_form_of_audio_and_every_call_is_replayed(tmp_path, monkeypatch):
    aec, far = DuplexCanceller(dump=tmp_path), far_speech(1, 24000).astype(float)
    far[99] = np.nan
    aec.capture(MIC.tobytes()[:3333])
    aec.playback(np.stack([far, -far], axis=1), 24000)
    aec.playback(FAR.tobytes()[:9999])
    aec.capture(MIC.tobytes()[3333:20000], start_s=1)
    aec.interrupt()
    aec.capture(MIC[:9000] / 1e4)
    aec.reset()
    aec.playback(FAR.astype(">i2"), 8000)
    aec.capture(MIC[:9000].reshape(-1, 3))
    aec.flush()
    diagnosis(tmp_path, monkeypatch)
    for ending in ("", "-2", "-3"):
        recorded, replayed = (tmp_path / f"{name}{ending}.wav" for name in ("clean", "replayed"))
        assert np.array_equal(soundfile.read(recorded)[0], soundfile.read(replayed)[0])


CALLS = {
    None: (FAR, MIC),
    "lost_audio": (FAR, np.delete(MIC, np.s_[3 * RATE : 3 * RATE + 2 * PACKET])),
    "stalls": (FAR, np.insert(MIC, 3 * RATE, np.ones(5 * PACKET, "i2"))),
    "no_echo": (FAR, as_pcm(near_speech(6))),
    "missed_echo": (FAR, np.pad(MIC, (2 * RATE, 0))),
    "no_playback": (FAR[:0], MIC),
}


@pytest.mark.parametrize("kind", CALLS)
def test_each_fault_is_named_alone(kind, tmp_path, monkeypatch):
    aec, (far, mic) = DuplexCanceller(dump=tmp_path), CALLS[kind]
    aec.playback(far)
    aec.capture(mic)
    aec.flush()
    assert list(diagnosis(tmp_path, monkeypatch)) == [kind] * bool(kind)


def test_a_late_reference_is_named(tmp_path, monkeypatch):
    aec = DuplexCanceller(dump=tmp_path)
    for far, mic in zip(np.split(FAR, 300), np.split(np.roll(MIC, -300 * 16), 300), strict=True):
        aec.playback(far)
        aec.capture(mic)
    aec.flush()
    [(kind, message)] = diagnosis(tmp_path, monkeypatch).items()
    assert kind == "late_reference"
    assert int(message.split(" ms")[0].split()[-1]) == pytest.approx(100, abs=20)


def test_a_late_microphone_and_late_playback_are_named(tmp_path, monkeypatch, clock):
    aec = DuplexCanceller(dump=tmp_path)
    for n in range(50):
        clock.now_s += 0.52 if n == 30 else 0.02
        if n != 10:
            aec.playback(FAR[:PACKET])
        aec.capture(MIC[:PACKET])
    aec.flush()
    found = diagnosis(tmp_path, monkeypatch)
    assert "once, for 500 ms at 0.6 s" in found["late_microphone"]
    assert "once, for 20 ms at 0.2 s" in found["late_playback"]


def test_the_first_version_of_the_format_opens(tmp_path):
    result = json.loads(replay(FIRST_VERSION, "-o", tmp_path / "new", "--json").stdout)
    assert (result["summary"]["name"], result["summary"]["lost_s"]) == ("first", 0.02)
    assert soundfile.info(tmp_path / "new" / "replayed.wav").frames == 9 * 160 + 176


def test_another_output_is_not_called_the_same(copied):
    data = bytearray((copied / "clean.wav").read_bytes())
    data[-1] ^= 0x40
    (copied / "clean.wav").write_bytes(data)
    assert "differs from the call by up to -6 dBFS" in replay(copied).stdout


@pytest.mark.parametrize("name", ["calls.jsonl", "mic.wav"])
def test_a_dump_that_was_cut_short_is_replayed_as_far_as_it_goes(name, copied):
    (copied / name).write_bytes((copied / name).read_bytes()[:-7])
    assert "lacks the call's end" in replay(copied).stderr
    assert soundfile.info(copied / "replayed.wav").frames == 9 * 160


@pytest.mark.parametrize(
    ("name", "old", "new", "remedy"),
    [
        ("calls.jsonl", b'"version": 1', b'"version": 2', "upgrade"),
        ("calls.jsonl", b'"denoise"', b'"dump"', "upgrade"),
        ("calls.jsonl", b'{"format"', b"\xff", "line 1 of"),
        ("calls.jsonl", b'"sample_rate": 8000', b'"sample_rate": null', "use a number"),
        ("calls.jsonl", b'"frames": 160', b'"frames": -1', "line 3 of"),
        ("calls.jsonl", b'"mic.wav"', b'"../mic.wav"', "line 3 of"),
        ("mic.wav", b"data", b"LIST", "unchanged copy"),
    ],
)
def test_a_changed_dump_is_refused(name, old, new, remedy, copied):
    (copied / name).write_bytes((copied / name).read_bytes().replace(old, new))
    with pytest.raises(EchoError, match=remedy):
        replay(copied)
    assert not list(copied.glob("replayed*"))


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(EchoError, match="no dump of a call"):
        replay(tmp_path / "absent")
