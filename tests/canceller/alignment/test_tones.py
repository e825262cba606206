"""A sound that repeats correlates at every period, and must not move a delay that is known."""

import numpy as np
import pytest
from scipy.signal.windows import tukey

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel_scene, dense_room, silence
from tests.support import RATE, far_speech, span

TONES_S = 9


def beeps(hertz, on_s, off_s, shape=np.positive):
    time_s = np.arange(round(on_s * RATE)) / RATE
    beep = shape(np.sin(2 * np.pi * np.outer(time_s, hertz))).mean(axis=1)
    period = np.append(0.15 * beep * tukey(len(beep), 0.01 / on_s), silence(off_s))
    return np.resize(period, TONES_S * RATE)


def in_turn(chords, off_s):
    notes = [beeps(hertz, 0.1, off_s)[span(0, 0.1 + off_s)] for hertz in chords]
    return np.resize(np.concatenate(notes), TONES_S * RATE)


SOUNDS = {
    "timer": beeps([2100], 0.08, 0.22),
    "slow timer": beeps([1000], 0.25, 0.25),
    "square": beeps([440], 0.25, 0.25, np.sign),
    "keys": in_turn([(770, 1336), (697, 1209), (941, 1336), (852, 1477), (697, 1477)], 0.1),
    "busy": beeps([480, 620], 0.5, 0.5),
    "ringback": beeps([440, 480], 2, 4),
    "european ringback": beeps([425], 1, 4),
    "steady": beeps([350, 440], TONES_S, 0),
    "looped alarm": in_turn([(hz, 2 * hz) for hz in (660, 880, 1320)], 0),
}
DELAYS_MS = [35, 210, 330]
# Of the speech that follows, with no suppressor: where speech came before too, and where none did.
FLOORS_DB = {
    "timer": (35, 13),
    "slow timer": (32, 13.5),
    "square": (33.5, 27),
    "keys": (28, 22),
    "busy": (39, 13),
    "ringback": (39, 4),
    "european ringback": (39, 15.5),
    "steady": (38, 4),
    "looped alarm": (25.5, 13),
}


@pytest.mark.parametrize("delay_ms", DELAYS_MS)
@pytest.mark.parametrize("sound", SOUNDS)
def test_the_delay_and_the_path_outlast_a_repeating_sound(sound, delay_ms):
    far = np.concatenate([far_speech(3), silence(0.5), SOUNDS[sound], silence(0.5), far_speech(2)])
    run = cancel_scene(make_scene(far, dense_room(delay_ms), RATE))
    assert np.abs(np.array(run.seen("delay_ms", 2)) - delay_ms).max() < 5
    assert run.removed_db(4 + TONES_S, 5.5 + TONES_S) > FLOORS_DB[sound][0]


@pytest.mark.parametrize("delay_ms", DELAYS_MS)
@pytest.mark.parametrize("sound", SOUNDS)
def test_a_call_that_opens_with_tones_learns_from_its_first_speech(sound, delay_ms):
    far = np.concatenate([SOUNDS[sound], silence(0.5), far_speech(3)])
    run = cancel_scene(make_scene(far, dense_room(delay_ms), RATE))
    assert set(run.seen("reference_late_ms")) == {None}
    assert run.stats[-1].delay_ms == pytest.approx(delay_ms, abs=1)
    assert run.removed_db(TONES_S + 0.5, TONES_S + 3.4) > FLOORS_DB[sound][1]


@pytest.mark.parametrize(("sound", "floor_db"), [("ringback", 20), ("steady", 45), ("busy", 42)])
def test_opening_tones_are_not_taken_for_a_monitored_microphone(sound, floor_db):
    run = cancel_scene(make_scene(SOUNDS[sound], dense_room(35), RATE), suppress=True)
    assert run.removed_db(1, TONES_S - 0.1) > floor_db
