"""With `denoise`, noise goes whatever the search finds."""

import numpy as np
import pytest
import soxr

from echo_ddsaf import EchoError
from echo_ddsaf.offline import cancel_arrays, cancel_file
from tests.support import RATE, far_speech, near_speech, removed_db, span
from tools.benchmarks.files.bleed import conversation, worst_turn_lost_db

PAUSE = span(9.5, 12)


def noisy(ways):
    """The guest talks, then the user, and then there is only noise."""
    scene = conversation(
        near_speech(8), far_speech(8), delay_ms=20, level_db=-12, room="small", ways=ways
    )
    noise = 0.004 * np.random.default_rng(0).standard_normal(12 * RATE, np.float32)
    return scene, np.pad(scene.mic, (0, 4 * RATE)) + noise


@pytest.mark.filterwarnings("ignore:.*(copy of it|holds its voice)")
@pytest.mark.parametrize("ways", ["echo", "copy", "both"])
def test_noise_is_removed_and_the_voice_kept(ways):
    scene, mic = noisy(ways)
    clean = cancel_arrays(mic=mic, far=scene.far, sample_rate=RATE, denoise=True)
    assert removed_db(mic[PAUSE], clean[PAUSE]) > 12
    assert worst_turn_lost_db(scene, clean) < 1


@pytest.mark.parametrize("rate", [RATE, 176_400])
def test_a_microphone_with_no_echo_is_denoised_in_its_own_form(rate):
    scene, mic = noisy("copy")
    stereo = np.outer(soxr.resample(mic, RATE, rate), [1, 1])
    with pytest.warns(UserWarning, match="no echo .* so only noise was removed"):
        clean = cancel_arrays(mic=stereo, far=np.zeros(99), sample_rate=rate, denoise=True)
    assert clean.shape == stereo.shape
    clean = soxr.resample(clean[:, 1], rate, RATE)
    assert removed_db(mic[PAUSE], clean[PAUSE]) > 12
    assert worst_turn_lost_db(scene, clean) < 1


def test_without_denoise_a_far_end_is_needed(tmp_path):
    with pytest.raises(EchoError, match="far is None"):
        cancel_file(mic=tmp_path / "mic.wav", far=None, output=tmp_path / "clean.wav")
