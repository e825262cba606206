"""Sounds that are easily taken for a voice, and sounds that are easily taken for noise."""

import numpy as np
import pytest
from scipy import signal

from tests.canceller.streams import cancel, dense_room, later, silence, voice_kept_db
from tests.canceller.suppressor.sounds import echo_in, hiss, keyboard, word
from tests.support import RATE, far_speech, span


def run_with_hiss(mic, far, denoise=False):
    return cancel(mic + 1e-4 * hiss(len(mic) / RATE), far, suppress=True, denoise=denoise)


def partials(pitch_hz, count):
    turns = np.cumsum(pitch_hz) / RATE
    return sum(np.sin(2 * np.pi * k * turns) / k for k in range(1, count + 1)).astype(np.float32)


def test_the_denoiser_keeps_keypad_tones():
    time_s = np.arange(RATE // 8) / RATE
    pairs_hz = [(row, column) for row in (697, 852, 941) for column in (1209, 1477)]
    digits = [0.04 * np.sin(2 * np.pi * np.outer(hz, time_s)).sum(axis=0) for hz in pairs_hz]
    mic = np.concatenate([silence(1), *(np.pad(x, (0, RATE // 8)) for x in digits)], dtype="f4")
    assert voice_kept_db(mic, run_with_hiss(mic, 0 * mic, denoise=True).clean) > -0.2


def test_the_denoiser_keeps_an_opening_s_beside_typing():
    s = signal.sosfilt(signal.butter(4, [4200, 7400], "bandpass", fs=RATE, output="sos"), hiss(0.1))
    s *= 0.03 / s.std() * signal.get_window(("tukey", 0.4), len(s))
    turns = [np.concatenate([silence(1.5), s, word(k, 0.4, 0.05)], dtype="f4") for k in range(5)]
    voice = np.concatenate(turns)
    run = run_with_hiss(voice + 0.01 * keyboard(10), 0 * voice, denoise=True)
    openings = [span(2 * k + 1.5, 2 * k + 1.6) for k in range(5)]
    assert np.median([voice_kept_db(voice[at], run.clean[at]) for at in openings]) > -1.5
    assert run.removed_db(4.3, 5.4) > 20


def test_a_motor_beside_the_microphone_is_no_voice():
    far, speed = far_speech(10), abs(np.sin(4 * np.arange(10 * RATE, dtype="f4") / RATE))
    motor = 0.004 * speed * partials(250 + 200 * speed, 6)
    run = run_with_hiss(echo_in(dense_room(50), far) + motor, far)
    assert not any(run.seen("near_end_active"))
    assert run.removed_db(2) > 43


@pytest.mark.parametrize("denoise", [False, True])
def test_the_echo_of_new_pure_notes_is_no_voice(denoise):
    envelope = signal.get_window(("tukey", 0.1), RATE // 2)
    notes = [0.1 * envelope * partials(np.full(RATE // 2, hz), 1) for hz in range(300, 1500, 97)]
    far = np.concatenate([far_speech(3), *notes], dtype="f4")
    run = run_with_hiss(echo_in(dense_room(60), np.tanh(3 * far) / 3), far, denoise)
    assert not any(run.seen("near_end_active"))
    assert run.removed_db(3) > 48


def test_the_echo_of_a_laptop_with_a_compressor_and_a_bass_enhancer_goes_and_the_voice_stays():
    def band(x, *edges_hz):
        return signal.sosfilt(signal.butter(2, edges_hz, "bandpass", fs=RATE, output="sos"), x)

    far = far_speech(12)
    played = band(far, 300, 6000) + 2 * band(abs(band(far, 70, 300)), 300, 1000)
    played /= np.maximum(signal.lfilter([0.002], [1, -0.998], abs(played)) / 0.01, 1) ** 0.7
    voice = later(np.concatenate([word(0, 1, played.std()), silence(11)]), 10_000)
    run = run_with_hiss(echo_in(dense_room(40), played) + voice, far)
    assert run.removed_db(3, 10) > 29
    assert voice_kept_db(voice, run.clean) > -1.5
