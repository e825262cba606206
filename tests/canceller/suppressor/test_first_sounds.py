"""Before the echo is found, only its timing tells a first sound of echo from a first word."""

import numpy as np
import pytest

from tests.canceller.streams import cancel, dense_room, later, silence, voice_kept_db
from tests.canceller.suppressor.sounds import echo_in, hiss, word
from tests.support import RATE, far_speech


def greeting(talker):
    """It is loud from 0.5 s on."""
    far = far_speech(6, talker=talker)
    far = far[np.argmax(abs(far) > far.std()) :][: 3 * RATE]
    return np.concatenate([silence(0.5), far])


def first_word(number, start_ms):
    return later(np.concatenate([word(number, 0.3, 0.04), silence(3.2)]), start_ms)


@pytest.mark.parametrize("talker", [1, 2])
def test_a_headset_user_keeps_a_short_word_early_in_the_greeting(talker):
    kept_db = []
    for number, start_ms in enumerate((1100, 1250, 1400, 1700, 2100)):
        voice = first_word(number, start_ms)
        run = cancel(voice + 1e-4 * hiss(3.5), greeting(talker), suppress=True)
        kept_db.append(voice_kept_db(voice, run.clean))
    assert min(kept_db) > -1


@pytest.mark.parametrize("denoise", [False, True])
def test_a_hiss_on_the_line_does_not_make_a_first_word_an_echo(denoise):
    far, kept_db = 1e-3 * hiss(3.5)[::-1], []
    for number, start_ms in enumerate((300, 600, 1000)):
        voice = first_word(number, start_ms)
        run = cancel(voice + 1e-4 * hiss(3.5), far, suppress=True, denoise=denoise)
        kept_db.append(voice_kept_db(voice, run.clean))
    assert min(kept_db) > -1.5


@pytest.mark.parametrize("delay_ms", [20, 120, 250])
def test_an_echo_that_follows_the_greeting_soon_is_removed_from_its_first_sound(delay_ms):
    far = greeting(1)
    run = cancel(echo_in(dense_room(delay_ms), far) + 1e-4 * hiss(3.5), far, suppress=True)
    assert run.removed_db(0, 2) > 55
