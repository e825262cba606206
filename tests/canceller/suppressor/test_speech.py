"""`speech_probability` and `near_end_active`, where a level alone would mislead."""

import numpy as np
import pytest
import soxr

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import STATS_PER_S, cancel, dense_room, silence
from tests.canceller.suppressor.sounds import fan, hiss, keyboard, rubbing, through_codec, word
from tests.support import RATE, far_speech, music, span

STARTS_S = (6, 9, 12)
both_networks = pytest.mark.parametrize("denoise", [False, True])


def listen(mic, far, denoise, rate=RATE):
    return cancel(
        mic + 1e-4 * hiss(len(mic) / rate, rate), far, rate, suppress=True, denoise=denoise
    )


def echo_of(played, distortion=0):
    return make_scene(played, dense_room(70), RATE, distortion=distortion).echo


def words(rms):
    """One second of speech at each of STARTS_S, in 14 s."""
    voice = silence(14)
    for number, start_s in enumerate(STARTS_S):
        voice[span(start_s, start_s + 1)] = word(number, 1, rms)
    return voice


def assert_only_the_words_are_heard(run):
    flags = np.array(run.seen("near_end_active"))
    starts_s = np.flatnonzero(np.diff(flags.astype(int)) > 0) / STATS_PER_S
    waits_s = starts_s[:, None] - np.array(STARTS_S)
    assert ((waits_s >= 0) & (waits_s < 0.4)).any(axis=0).all(), starts_s
    assert ((waits_s >= 0) & (waits_s < 1)).any(axis=1).all(), starts_s


@both_networks
@pytest.mark.parametrize("greeting_s", [0, 0.5])
def test_a_voice_is_heard_with_nothing_playing(greeting_s, denoise):
    far = np.concatenate([far_speech(greeting_s), silence(14 - greeting_s)])
    run = listen(words(0.03), far, denoise)
    assert_only_the_words_are_heard(run)
    assert max(run.seen("speech_probability", 6, 7)) > 0.95
    assert max(run.seen("speech_probability", 2, 6)) < 0.1


@both_networks
@pytest.mark.parametrize("noise", [fan, keyboard])
def test_a_noise_that_starts_is_no_voice(noise, denoise):
    far = far_speech(14) * (np.arange(14 * RATE) < 8 * RATE)
    mic = echo_of(far) + words(0.04) + np.concatenate([silence(3), 0.01 * noise(11)])
    assert_only_the_words_are_heard(listen(mic, far, denoise))


@pytest.mark.parametrize(("denoise", "floor_db"), [(False, 27), (True, 30)])
def test_rubbing_is_no_voice(denoise, floor_db):
    echo = echo_of(far := far_speech(10))
    run = listen(echo + np.concatenate([silence(3), 0.01 * rubbing(7)]), far, denoise)
    assert not any(run.seen("near_end_active", 1))
    assert run.removed_db(3) > floor_db


@both_networks
def test_a_quiet_voice_is_heard_while_the_loudspeaker_is_ducked(denoise):
    far, volume = far_speech(14), np.ones(14 * RATE, np.float32)
    for start_s in STARTS_S:
        volume[span(start_s - 0.2, start_s + 1.5)] = 0.3
    echo = echo_of(far * volume)
    assert_only_the_words_are_heard(listen(echo + words(0.5 * echo.std()), far, denoise))


@both_networks
def test_a_voice_is_heard_under_loud_music(denoise):
    echo = echo_of(far := music(14), distortion=0.5)
    assert_only_the_words_are_heard(listen(echo + words(0.2 * echo.std()), far, denoise))


@both_networks
def test_echo_that_passed_a_mobile_codec_twice_goes_and_is_no_voice(denoise):
    def gsm(samples):
        return through_codec(samples, 8_000, format="WAV", subtype="GSM610")

    far = far_speech(14, 8_000)
    mic = gsm(soxr.resample(echo_of(soxr.resample(gsm(far), 8_000, RATE)), RATE, 8_000))
    run = listen(mic, far, denoise, 8_000)
    assert run.removed_db(3) > 35
    assert not any(run.seen("near_end_active", 1))


@pytest.mark.parametrize("settings", [{}, {"engine": "fullband"}, {"engine": "paper"}])
def test_with_no_network_the_probability_follows_the_level(settings):
    run = cancel(words(0.03) + 3e-4 * hiss(14), silence(14), **settings)
    assert max(run.seen("speech_probability", 1, 6)) < 0.2
    assert 0.9 < np.median(run.seen("speech_probability", 6, 7)) <= 1
