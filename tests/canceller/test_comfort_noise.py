"""The room's noise goes on evenly where the suppressor has removed it along with an echo."""

import numpy as np
import pytest
from scipy import signal

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, dense_room, silence
from tests.support import RATE, far_speech, level_db, span

OCTAVES_HZ = [(250, 500), (500, 1000), (1000, 2000), (2000, 4000)]


def cleaned_with(noise):
    """The far end pauses until 6 s, and its loudspeaker distorts, so the suppressor must close."""
    far = np.concatenate([far_speech(4), silence(2), far_speech(4, talker=2)])
    scene = make_scene(far, dense_room(50), RATE, distortion=3, noise_db=-200)
    return cancel(scene.mic + noise, scene.far, suppress=True).clean


def octave_levels_db(samples):
    hertz, power = signal.welch(samples, RATE)
    return 10 * np.log10([power[(low <= hertz) & (hertz < top)].mean() for low, top in OCTAVES_HZ])


@pytest.mark.parametrize("pole", [0, 0.9], ids=["hiss", "rumble"])
def test_the_noise_under_a_removed_echo_has_the_level_and_colour_that_it_has_in_a_pause(pole):
    noise = signal.lfilter([1], [1, -pole], np.random.default_rng(1).standard_normal(10 * RATE))
    clean = cleaned_with(3e-4 * noise / noise.std())
    in_pause, under_echo = octave_levels_db(clean[span(5, 6)]), octave_levels_db(clean[span(7)])
    assert np.abs(under_echo - in_pause).max() < 3
    quietest_db = min(map(level_db, clean[span(7)].reshape(-1, RATE // 10)))
    assert quietest_db > level_db(clean[span(5, 6)]) - 3


def test_no_noise_is_added_to_a_room_that_has_none():
    clean = cleaned_with(0)
    assert level_db(clean[span(5, 6)]) < -120
    assert np.median([level_db(x) for x in clean[span(7)].reshape(-1, RATE // 10)]) < -87
