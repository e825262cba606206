import numpy as np
import pytest

from echo_ddsaf import EchoCanceller

BLOCK = np.zeros(160, np.float32)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 7_999),
        ("sample_rate", 192_000),
        ("sample_rate", 16_000.5),
        ("sample_rate", "16000"),
        ("engine", "nlms"),
        ("suppress", "no"),
        ("tail_ms", 0),
        ("tail_ms", float("nan")),
        ("tail_ms", 1e9),
        ("max_delay_ms", -1),
        ("max_delay_ms", float("inf")),
        ("lookahead_ms", -1),
        ("lookahead_ms", 501),
        ("lookahead_ms", float("nan")),
        ("lookahead_ms", None),
        ("lookahead_ms", True),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} is"):
        EchoCanceller(**{name: value})


@pytest.mark.parametrize(
    ("mic", "far", "cause"),
    [
        (BLOCK.tobytes(), BLOCK, "mic is a bytes"),
        (BLOCK, BLOCK.astype(np.int32), "far is int32"),
        (BLOCK, BLOCK[:80], "160 frames and far has 80"),
        (np.zeros((2, 160)), BLOCK, r"use \(frames,\) or \(frames, channels\)"),
        (BLOCK, np.zeros((160, 3)), "1 to 2 channels"),
        (np.zeros((160, 0)), BLOCK, "1 to 8 channels"),
        (np.zeros((160, 2)), BLOCK, "the stream began with"),
    ],
)
def test_a_bad_block_is_refused_and_the_stream_goes_on(mic, far, cause):
    aec = EchoCanceller()
    aec.process(mic=BLOCK, far=BLOCK)
    with pytest.raises(ValueError, match=cause):
        aec.process(mic=mic, far=far)
    assert aec.process(mic=BLOCK, far=BLOCK).shape == BLOCK.shape


def test_the_signals_cannot_be_swapped_by_position():
    with pytest.raises(TypeError):
        EchoCanceller().process(BLOCK, BLOCK)
