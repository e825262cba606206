"""One recording given twice, and a header with the wrong rate."""

import numpy as np
import pytest
import soxr

from echo_ddsaf import EchoError
from echo_ddsaf.offline import cancel_arrays, cancel_file
from tests.offline.pairs import names_in, tidy, write
from tests.support import RATE, removed_db


@pytest.mark.parametrize("options", [{}, {"causal": True}, {"offset_ms": 0}])
@pytest.mark.parametrize(
    ("name", "subtype", "rate"),
    [("a.wav", "FLOAT", RATE), ("a.mp3", None, RATE), ("a.flac", None, 44_100)],
)
def test_the_same_audio_twice_is_refused_and_nothing_is_written(
    tmp_path, name, subtype, rate, options
):
    mic = write(tmp_path / "mic.wav", tidy().mic)
    far = write(tmp_path / name, soxr.resample(tidy().mic, RATE, rate), rate, subtype)
    with pytest.raises(EchoError, match="hold the same audio"):
        cancel_file(mic=mic, far=far, output=tmp_path / "clean.wav", **options)
    assert names_in(tmp_path) == [name, "mic.wav"]


def test_a_quieter_copy_counts_as_echo_with_a_warning():
    with pytest.warns(UserWarning, match="same audio as far, 6 dB quieter"):
        clean = cancel_arrays(mic=tidy().far / 2, far=tidy().far, sample_rate=RATE)
    assert removed_db(tidy().far / 2, clean) > 25


def test_a_later_copy_is_named():
    mic = np.append(np.zeros(341, np.float32), tidy().far)
    with pytest.warns(UserWarning, match="same audio as far, 21 ms apart, so nothing is left"):
        cancel_arrays(mic=mic, far=tidy().far, sample_rate=RATE)


@pytest.mark.parametrize(
    ("true_rate", "stated"),
    [(44_100, 48_000), (48_000, 44_100), (24_000, 16_000), (16_000, 48_000)],
)
def test_a_far_end_with_the_wrong_rate_is_named_and_used(true_rate, stated):
    far = soxr.resample(tidy().far, RATE, true_rate)
    with pytest.warns(UserWarning, match=f"at {true_rate} Hz, not at the stated {stated}"):
        clean = cancel_arrays(mic=tidy().mic, far=far, sample_rate=RATE, far_sample_rate=stated)
    assert removed_db(tidy().mic, clean) > 25


def test_a_microphone_with_the_wrong_rate_is_named_too():
    mic = soxr.resample(tidy().mic, RATE, 44_100)
    with pytest.warns(UserWarning, match="really 44100 Hz"):
        clean = cancel_arrays(mic=mic, far=tidy().far, sample_rate=48_000, far_sample_rate=RATE)
    assert removed_db(mic, clean) > 25
