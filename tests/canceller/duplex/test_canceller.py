import copy
import doctest
import gzip
import pickle
import threading
from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echo_ddsaf import DuplexCanceller, EchoCanceller, EchoError
from echo_ddsaf.canceller._duplex import _canceller
from tests.canceller.duplex.calls import echo_of
from tests.support import RATE, far_speech, near_speech, removed_db, span

REPLY = (16000 * far_speech(1, 24000)).astype("<i2").tobytes()


MIC = (16000 * echo_of(far_speech(1, 24000), 24000)).astype("<i2").tobytes()


def in_step(aec, *clean):
    return np.concatenate([*clean, aec.flush()])[aec.latency_samples :]


def pieces(data, sizes):
    start = 0
    for size in cycle(sizes):
        if start >= len(data):
            return
        yield data[start : start + size]
        start += size


@cache
def uncut_output():
    aec = DuplexCanceller()
    aec.playback(REPLY, sample_rate=24000)
    return aec.capture(MIC) + aec.flush()


SIZES = st.lists(st.integers(0, 9) | st.integers(0, 3000), max_size=6).map(lambda s: [*s, 777])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(playback_sizes=SIZES, capture_sizes=SIZES, paced=st.booleans(), as_arrays=st.booleans())
def test_the_cuts_do_not_change_the_output(playback_sizes, capture_sizes, paced, as_arrays):
    reply, mic = (np.frombuffer(x, "<i2") if as_arrays else x for x in (REPLY, MIC))
    aec, waiting = DuplexCanceller(), list(pieces(reply, playback_sizes))
    clean, sent, captured = b"", 0, 0
    for piece in pieces(mic, capture_sizes):
        captured += len(piece)
        while waiting and not (paced and sent >= 1.5 * captured):
            sent += len(waiting[0])
            aec.playback(waiting.pop(0), sample_rate=24000)
        clean += bytes(aec.capture(piece))
        assert len(clean) == captured * (2 if as_arrays else 1)
    assert clean + bytes(aec.flush()) == uncut_output()


def test_denoise_reaches_the_canceller():
    noise = 0.01 * np.random.default_rng(0).standard_normal(3 * RATE, np.float32)
    plain, denoised = (DuplexCanceller(denoise=on).capture(noise) for on in (False, True))
    assert removed_db(noise[span(2)], plain[span(2)]) < 0.5
    assert removed_db(noise[span(2)], denoised[span(2)]) > 22


def test_stereo_bytes_may_be_cut_inside_a_frame():
    far, mic = (np.frombuffer(x, "<i2").repeat(2).tobytes() for x in (REPLY, MIC))
    outputs = []
    for size in (len(far), 1001):
        aec = DuplexCanceller()
        for piece in pieces(far, [size]):
            aec.playback(piece, 24000, channels=2)
        outputs.append(b"".join(aec.capture(piece, channels=2) for piece in pieces(mic, [size])))
    assert outputs[0] == outputs[1]
    assert len(outputs[0]) == len(mic)


def test_at_one_rate_it_is_the_plain_canceller_with_the_silences_filled_in():
    reply = far_speech(1)
    far = np.concatenate([np.zeros(5000, "f4"), reply, reply[:4000], np.zeros(3000, "f4")])
    mic, aec = echo_of(far, RATE), DuplexCanceller()
    clean = [aec.capture(mic[:5000])]
    for _ in range(3):
        aec.playback(reply)
    clean.append(aec.capture(mic[5000:25000]))
    assert aec.interrupt() == 1.75
    clean.append(aec.capture(mic[25000:]))
    plain = EchoCanceller().process(mic=np.pad(mic, (31, 0)), far=np.pad(far, (31, 0)))
    difference = np.abs(np.concatenate(clean)[1:] - plain[:-32])
    assert not difference[:25000].any()
    assert 0 < difference.max() < 1e-3  # from the interruption on, it expects a jump
    assert aec.latency_samples == 320 + 32


@pytest.mark.parametrize(
    ("far_rate", "rate", "delay_ms", "floor_db"),
    [
        (24000, 16000, 60, 55),
        (24000, 16000, 0, 55),
        (24000, 8000, 0, 55),
        (8000, 16000, 3, 54),
        (22050, 48000, 200, 64),
    ],
)
def test_the_echo_of_paced_playback_at_another_rate_goes(far_rate, rate, delay_ms, floor_db):
    far, aec, clean = far_speech(4, far_rate), DuplexCanceller(rate), []
    mic = echo_of(far, far_rate, delay_ms, rate)
    for sent, heard in zip(np.split(far, 200), np.split(mic, 200), strict=True):
        aec.playback(sent, sample_rate=far_rate)
        clean.append(aec.capture(heard))
    late = span(2, rate=rate)
    assert removed_db(mic[late], in_step(aec, *clean)[late]) > floor_db
    assert aec.stats.delay_ms == pytest.approx(delay_ms, abs=0.1)


def test_stereo_that_begins_later_gets_a_path_from_each_loudspeaker_with_no_break():
    far = np.stack([far_speech(4, 24000), far_speech(4, 24000, talker=2)], axis=1)
    voice = near_speech(1)
    echo = echo_of(far[:, 0], 24000, 60) - echo_of(far[:, 1], 24000, 64)
    aec, unbroken = DuplexCanceller(suppress=False), DuplexCanceller(suppress=False)
    clean = [aec.capture(voice)]
    aec.playback(far, 24000)
    clean = in_step(aec, *clean, aec.capture(echo))
    np.testing.assert_allclose(clean[:RATE], in_step(unbroken, unbroken.capture(voice)), atol=0.01)
    assert removed_db(echo[span(3)], clean[span(4)]) > 20


@pytest.mark.parametrize(
    "audio",
    [
        bytes(704),
        bytearray(704),
        memoryview(bytes(704)),
        memoryview(bytes(704)).cast("h"),
        np.zeros(352),
        np.zeros((352, 1), np.float32),
        np.zeros((352, 3), ">i2"),
    ],
    ids=lambda audio: type(audio).__name__,
)
def test_the_output_and_the_flush_have_the_inputs_form(audio):
    aec = DuplexCanceller()
    assert len(aec.capture(audio[:0])) == 0
    for clean in (aec.capture(audio), aec.flush()):
        assert type(clean) is type(audio)
        assert np.shape(clean) == np.shape(audio)
        assert np.asarray(clean).dtype == np.asarray(audio).dtype


REFUSALS = [
    (lambda aec: aec.playback("hello"), "numpy array, or 16-bit"),
    (lambda aec: aec.playback([0.0, 0.1]), "numpy array, or 16-bit"),
    (lambda aec: aec.playback(np.zeros(9, np.int32)), "convert it"),
    (lambda aec: aec.playback(np.zeros((2, 480))), r"\(frames, channels\)"),
    (lambda aec: aec.playback(np.zeros((480, 2)), channels=1), "channels is 1"),
    (lambda aec: aec.playback(np.zeros(9), channels=2), "whole interleaved frames"),
    (lambda aec: aec.playback(bytes(9), channels=6), "from 1 to 2"),
    (lambda aec: aec.playback(bytes(9), sample_rate=24), "from 4000 to"),
    (lambda aec: aec.playback(bytes(9), sample_rate="24000"), "whole number"),
    (lambda aec: aec.playback(bytes(9), sample_rate=22050.5), "whole number"),
    (lambda aec: aec.playback(bytes(2 * 4000 * 600 + 1), 4000), "limit is 600 s"),
    (lambda aec: aec.capture(None), "numpy array, or 16-bit"),
    (lambda aec: aec.capture(np.zeros(9, "f4").data), "16-bit samples"),
    (lambda aec: aec.capture(np.zeros((9, 2))), "began with 1"),
    (lambda aec: aec.capture(bytes(9), channels=2), "began with 1"),
    (lambda aec: aec.capture(bytes(9), channels=True), "whole number"),
    (lambda aec: aec.capture(bytes(9), start_s="0.02"), "number of seconds"),
]


@pytest.mark.parametrize(("call", "remedy"), REFUSALS)
def test_a_refusal_names_the_remedy_and_changes_nothing(call, remedy):
    aec = DuplexCanceller()
    aec.playback(REPLY[:20001], 24000)
    clean = aec.capture(MIC[:5001])
    with pytest.raises(EchoError, match=remedy):
        call(aec)
    aec.playback(REPLY[20001:], 24000)
    assert clean + aec.capture(MIC[5001:]) + aec.flush() == uncut_output()


def test_an_interruption_and_a_reset_drop_half_a_sample_too():
    interrupted, used = DuplexCanceller(), DuplexCanceller()
    interrupted.playback(REPLY[:999], 24000)
    interrupted.interrupt()
    used.playback(REPLY[:999], 8000, channels=2)
    used.capture(MIC[:999], channels=2)
    used.reset()
    for aec in (interrupted, used):
        aec.playback(REPLY, 24000)
        assert aec.capture(MIC) + aec.flush() == uncut_output()


def test_the_caller_may_reuse_its_buffer():
    aec, buffer = DuplexCanceller(), bytearray(REPLY)
    aec.playback(np.frombuffer(buffer, "<i2")[:6000], 24000)
    aec.playback(memoryview(buffer)[12000:], 24000)
    buffer[:] = bytes(len(buffer))
    assert aec.capture(MIC) + aec.flush() == uncut_output()


def test_nonfinite_playback_counts_as_zero():
    outputs = []
    for values in ([0, 0, 0], [np.nan, np.inf, 1e300]):
        aec, far = DuplexCanceller(), np.frombuffer(REPLY, "<i2") / 32768
        far[9000:9003] = values
        aec.playback(far, 24000)
        outputs.append(aec.capture(MIC))
    assert outputs[0] == outputs[1]
    assert aec.stats.nonfinite_samples == 3


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda aec: pickle.loads(pickle.dumps(aec))])
def test_a_copy_goes_on_as_the_original_would(clone):
    aec = DuplexCanceller()
    aec.playback(REPLY[:30001], 24000)
    clean = aec.capture(MIC[:15001])
    twin = clone(aec)
    for each in (aec, twin):
        each.playback(REPLY[30001:], 24000)
        assert clean + each.capture(MIC[15001:]) + each.flush() == uncut_output()


def test_playback_from_another_thread_loses_nothing():
    aec, clean = DuplexCanceller(), b""
    sender = threading.Thread(
        target=lambda: [aec.playback(piece, 24000) for piece in pieces(REPLY, [7])]
    )
    sender.start()
    for piece in pieces(MIC, [64]):
        while sender.is_alive() and aec.queued_s < 0.003:
            sender.join(0.001)
        clean += aec.capture(piece)
    assert clean + aec.flush() == uncut_output()


def test_a_pickle_from_another_version_keeps_its_settings_and_its_name():
    aec = DuplexCanceller(8000, lookahead_ms=7, name="Ada")
    aec.playback(REPLY)
    data, version = pickle.dumps(aec), aec.__getstate__()["version"]
    with pytest.warns(UserWarning, match="another version"):
        twin = pickle.loads(data.replace(version, version[::-1]))
    assert twin.summary["name"] == "Ada"
    assert twin.capture(MIC) == DuplexCanceller(8000, lookahead_ms=7).capture(MIC)


def test_a_pickle_from_the_first_release_keeps_its_settings():
    """Commit 4233a17 made it in mid-call, with these settings."""
    data = gzip.decompress((Path(__file__).parent / "pickled_by_4233a17.gz").read_bytes())
    with pytest.warns(UserWarning, match="another version"):
        old = pickle.loads(data)
    new = DuplexCanceller(8000, tail_ms=64, max_delay_ms=200, lookahead_ms=7, suppress=False)
    for aec in (old, new):
        aec.playback(REPLY, 12000)
    assert old.capture(MIC) + old.flush() == new.capture(MIC) + new.flush()
    assert old.stats.delay_ms is not None


def test_the_docstring_example_holds():
    result = doctest.testmod(_canceller)
    assert result.attempted
    assert not result.failed
