"""A sound that repeats correlates at every period, and must not move a delay that is known."""

import numpy as np
import pytest
from scipy.signal.windows import tukey

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel_scene, dense_room, known_fault, silence
from tests.support import RATE, far_speech

TONES_S = 9


def beeps(hertz, on_s, off_s):
    time_s = np.arange(round(on_s * RATE)) / RATE
    beep = np.sin(2 * np.pi * np.outer(time_s, hertz)).mean(axis=1)
    period = np.append(0.15 * beep * tukey(len(beep), 0.01 / on_s), silence(off_s))
    return np.resize(period, TONES_S * RATE)


SOUNDS = {
    "timer": beeps([2100], 0.08, 0.22),
    "busy": beeps([480, 620], 0.5, 0.5),
    "ringback": beeps([440, 480], 2, 4),
    "european ringback": beeps([425], 1, 4),
    "steady": beeps([350, 440], TONES_S, 0),
    "looped alarm": np.resize(
        np.concatenate([beeps([hz, 2 * hz], 0.1, 0)[:1600] for hz in (660, 880, 1320)]),
        TONES_S * RATE,
    ),
}
SUSTAINED = known_fault("a sustained tone pulls the known delay along its own periods")


@pytest.mark.parametrize(
    "sound", [s if s == "timer" else pytest.param(s, marks=SUSTAINED) for s in SOUNDS]
)
def test_the_delay_and_the_path_outlast_a_repeating_sound(sound):
    far = np.concatenate([far_speech(3), silence(0.5), SOUNDS[sound], silence(0.5), far_speech(1)])
    for delay_ms in (35, 210):
        run = cancel_scene(make_scene(far, dense_room(delay_ms), RATE))
        assert np.abs(np.array(run.seen("delay_ms", 2)) - delay_ms).max() < 5
        assert run.removed_db(4 + TONES_S) > 33.5


@pytest.mark.parametrize(
    ("sound", "floor_db"), [("timer", 32.5), ("ringback", 21), ("steady", 34.5)]
)
def test_a_call_that_opens_with_tones_finds_its_delay_in_the_first_speech(sound, floor_db):
    far = np.concatenate([SOUNDS[sound], silence(0.5), far_speech(3)])
    run = cancel_scene(make_scene(far, dense_room(210), RATE))
    assert run.stats[-1].delay_ms == pytest.approx(210, abs=1)
    assert run.removed_db(TONES_S + 2) > floor_db
