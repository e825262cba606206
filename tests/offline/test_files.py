"""What `cancel_file` writes, and what it never harms."""

import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
from matplotlib import font_manager
from matplotlib.image import imread

from echo_ddsaf import EchoError
from echo_ddsaf.offline import cancel_file
from echo_ddsaf.offline._fit import windows
from echo_ddsaf.offline._report.picture import _fonts_for
from tests.offline.pairs import names_in, tidy, write, write_pair
from tests.support import RATE, removed_db


@pytest.fixture
def pair(tmp_path):
    return write_pair(tmp_path)


def test_the_result_tells_what_was_written(tmp_path, pair):
    shares = []
    result = cancel_file(**pair, output=tmp_path / "clean.wav", progress=shares.append)
    measured_db = removed_db(tidy().mic, soundfile.read(tmp_path / "clean.wav")[0])
    assert result.reduction_db == pytest.approx(measured_db, abs=0.5)
    assert result.erle_db == pytest.approx(measured_db, abs=3)
    assert (result.echo_found, result.swapped, result.duration_s) == (True, False, 6)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


@pytest.mark.parametrize("side", ["mic", "far"])
@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_never_replaced(tmp_path, pair, side, link):
    getattr(tmp_path / "link.wav", link)(pair[side])
    getattr(tmp_path / "link.png", link)(pair[side])
    for outputs in (
        {"output": tmp_path / "link.wav"},
        {"output": tmp_path / ".." / tmp_path.name / pair[side].name},
        {"output": tmp_path / "clean.wav", "report": tmp_path / "link.png"},
    ):
        with pytest.raises(EchoError, match="same file"):
            cancel_file(**pair, **outputs, force=True)


@pytest.mark.parametrize("name", ["clean.wav", "report.png"])
def test_replacing_needs_force(tmp_path, pair, name):
    outputs = {"output": tmp_path / "clean.wav", "report": tmp_path / "report.png"}
    (tmp_path / name).write_bytes(b"precious")
    with pytest.raises(EchoError, match="--force"):
        cancel_file(**pair, **outputs)
    assert (tmp_path / name).read_bytes() == b"precious"
    cancel_file(**pair, **outputs, force=True)
    assert (tmp_path / name).stat().st_size > 10_000


def test_an_interrupt_leaves_no_trace(tmp_path, pair):
    def interrupt(share):
        if share > 0.7:
            raise KeyboardInterrupt

    output = tmp_path / "clean.wav"
    output.write_bytes(b"precious")
    with pytest.raises(KeyboardInterrupt):
        cancel_file(
            **pair, output=output, report=tmp_path / "r.png", force=True, progress=interrupt
        )
    assert names_in(tmp_path) == ["clean.wav", "far.wav", "mic.wav"]
    assert output.read_bytes() == b"precious"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda at: {"output": at / "nowhere" / "clean.wav"}, "does not exist"),
        (lambda at: {"output": at}, "is a folder"),
        (lambda at: {"output": at / "clean.docx"}, "no ending"),
        (lambda at: {"report": at / "report.pdf"}, "PNG"),
        (lambda at: {"mic_channel": 0}, "count from 1 to 1"),
        (lambda at: {"far_channel": 2}, "count from 1 to 1"),
        (lambda at: {"far": at / "mic.wav"}, "both the microphone and the far end"),
        (lambda at: {"mic": write(at / "mic.wav", np.zeros(9), 6_000)}, "6000 Hz.*ffmpeg"),
        (lambda at: {"mic_track": 0}, "no audio track 0"),
        (lambda at: {"far_track": 2}, "no audio track 2"),
        (lambda at: {"raw_encoding": "pcm"}, "use one of s16le"),
        (lambda at: {"far_raw_rate": 0}, "raw rate is 0"),
        (lambda at: {"far": write(at / "far.wav", np.zeros(9), 1)}, "1 Hz"),
        (lambda at: {"mic": write(at / "mic.wav", np.zeros((9, 1000)))}, "1000 channels"),
    ],
)
def test_faults_are_found_before_the_work(tmp_path, pair, fault, cause):
    arguments = {**pair, "output": tmp_path / "clean.wav", **fault(tmp_path)}
    with pytest.raises(EchoError, match=cause):
        cancel_file(**arguments, progress=lambda _: pytest.fail("the work began"))
    assert names_in(tmp_path) == ["far.wav", "mic.wav"]


@pytest.mark.parametrize("frames", [1, 3 * RATE])
def test_no_echo_keeps_every_bit_and_still_draws(tmp_path, pair, frames):
    samples = np.random.default_rng(0).integers(-(2**31), 2**31, frames, np.int32)
    write(pair["mic"], samples, RATE, "PCM_32")
    with pytest.warns(UserWarning, match="no echo"):
        result = cancel_file(**pair, output=tmp_path / "clean.wav", report=tmp_path / "r.png")
    assert (result.echo_found, result.erle_db, result.delay_ms) == (False, 0, None)
    assert (tmp_path / "clean.wav").read_bytes() == pair["mic"].read_bytes()
    assert imread(tmp_path / "r.png").std() > 0.1


@pytest.mark.filterwarnings("error")  # matplotlib warns of each glyph that it draws as a box
def test_the_report_takes_any_name_as_plain_text(tmp_path):
    pair = write_pair(tmp_path, mic="$broken{$ [red] 会議 запись مکالمه 𓀀.wav")
    cancel_file(**pair, output=tmp_path / "clean.wav", report=tmp_path / "report.PNG")
    assert imread(tmp_path / "report.PNG", "png").shape[:2] == (1200, 1200)


def test_a_script_that_the_usual_font_lacks_is_drawn_in_an_installed_one(monkeypatch):
    installed = [font_manager.findfont("STIXGeneral")]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    assert _fonts_for("é の 会") == (["DejaVu Sans", "STIXGeneral"], "é の \\u4f1a")


def test_memory_does_not_follow_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "_WINDOW_S", 6)  # all are then of one size
    heard, played = (soxr.resample(x, RATE, 8_000) for x in (tidy().mic, tidy().far))
    peaks = []
    for repeats in (1, 13, 22):  # the first run loads what later ones share
        mic = write(tmp_path / "mic.wav", np.tile(heard, repeats), 8_000)
        far = write(tmp_path / "far.wav", np.tile(played, repeats), 8_000)
        tracemalloc.start()
        cancel_file(mic=mic, far=far, output=tmp_path / "clean.wav", force=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 1e6  # either signal grows by 1.7 MB
