import numpy as np
import pytest
from scipy import signal

from tests.support import RATE, level_db, near_speech
from tools.training.calls import devices, noises, sources, transport
from tools.training.calls.corpus import Corpus, holds_noise
from tools.training.calls.scenes import SCENES, make_calls

FRAMES = 12 * RATE


def small_corpus():
    voices = [sources.at_level(near_speech(10), 0)]
    hiss = [sources.white(np.random.default_rng(0), 2 * RATE)]
    return Corpus(*[voices] * 5, hiss, hiss, hiss, voices, hiss)


@pytest.mark.parametrize("scene", SCENES)
def test_a_scene_follows_from_its_seed(scene):
    corpus = small_corpus()
    first, again, other = (
        next(make_calls(np.random.default_rng(seed), corpus, {scene: 1})) for seed in (1, 1, 2)
    )
    assert np.isfinite(first.mic).all()
    assert np.array_equal(first.mic, again.mic)
    assert not np.array_equal(first.mic, other.mic)
    is_silent = scene.endswith(
        ("silent_far_end", "cries", "baby", "clean_voice", "openings", "noise", "clatter")
    )
    assert first.far.any() != is_silent or scene == "keypad"  # which may have a prompt


def test_validation_shares_no_clip_with_training():
    training, held_out = Corpus(*[list(range(30))] * len(Corpus._fields)).split()
    assert held_out.read == [11, 23]
    assert sorted(training.read + held_out.read) == list(range(30))


def test_the_teacher_gets_only_voices_that_hold_noise():
    voice = np.pad(sources.at_level(near_speech(4), 0), (0, RATE))
    hiss = sources.white(np.random.default_rng(0), len(voice))
    assert holds_noise(voice + 0.03 * hiss)
    assert not holds_noise(voice + 0.003 * hiss)


def test_a_keypad_sounds_only_its_own_pitches():
    hz, power = signal.periodogram(sources.keypad(np.random.default_rng(3), FRAMES), RATE)
    pitches_hz = np.array(sources.KEYPAD_ROWS_HZ + sources.KEYPAD_COLUMNS_HZ)
    is_near = (abs(hz[:, None] - pitches_hz) < 30).any(axis=1)
    assert power[is_near].sum() > 0.95 * power.sum()


def test_an_s_is_told_from_other_onsets():
    vowel = np.sin(2 * np.pi * 300 / RATE * np.arange(3200))
    s = 0.3 * sources.butter(sources.white(np.random.default_rng(0), 1600), 4, 4500, "highpass")
    pause = np.zeros(3200)
    sounds, hisses = sources.onsets(np.concatenate([pause, vowel, pause, s, vowel, pause]))
    assert sounds == pytest.approx([3200, 9600], abs=160)
    assert hisses == pytest.approx([9600], abs=160)


@pytest.mark.parametrize("seed", range(4))
def test_a_bass_enhancer_makes_overtones(seed):
    bass = np.sin(2 * np.pi * 100 / RATE * np.arange(RATE), dtype=np.float32)
    power = abs(np.fft.rfft(devices.enhanced(np.random.default_rng(seed), bass))) ** 2
    assert power[200:1000:100].sum() > 0.1 * power[100]


def test_an_unsteady_client_stalls_splices_and_loses_packets():
    clock, changes_ms = np.arange(1.0, FRAMES + 1), []
    for seed in range(12):
        played = transport.unsteady(np.random.default_rng(seed), clock)
        delays_ms = (clock - played)[played > 0] * 1000 / RATE
        assert 19 < delays_ms.min() < delays_ms.max() < 601
        changes_ms.extend(np.diff(delays_ms)[np.diff(delays_ms) != 0])
    for low_ms, high_ms in ((15, 300), (3, 10), (-9.9, -3), (-60, -20)):
        assert sum(low_ms <= change <= high_ms for change in changes_ms) >= 5


@pytest.mark.parametrize("seed", range(3))
def test_a_swaying_microphone_moves_a_click_by_less_than_a_millisecond(seed):
    clicks = (np.arange(FRAMES) % (RATE // 2) == 100).astype(np.float32)
    heard = transport.swaying(np.random.default_rng(seed), clicks).reshape(-1, RATE // 2)
    assert np.ptp(heard, axis=0).max() > 0.1
    assert np.ptp((abs(heard) > 0.4).argmax(axis=1)) < RATE // 1000 + 1


@pytest.mark.parametrize("make", [noises.motor, noises.wails, sources.melody])
def test_motors_wails_and_notes_are_tonal(make):
    def flatness_db(x):
        power = signal.spectrogram(x, nperseg=512, window="hann")[2] + 1e-12
        power = power[:, power.sum(axis=0).argmax()]
        return 10 * (np.log10(power).mean() - np.log10(power.mean()))

    for seed in range(5):
        sound = make(np.random.default_rng(seed), FRAMES)
        assert level_db(sound) > -30
        assert flatness_db(sound) < -8  # white noise has -2.5


def share_of_quiet_blocks(sound):
    power = sources.powers(sound, RATE // 100)
    return np.mean(power < 0.01 * power.mean())


def test_events_cut_from_a_steady_noise_come_and_go():
    for seed in range(4):
        sound = noises.events(np.random.default_rng(seed), small_corpus(), FRAMES)
        assert 0.3 < share_of_quiet_blocks(sound) < 0.98


def test_clatter_prefers_the_fitful_recording():
    corpus = small_corpus()
    (hiss,) = corpus.noises
    corpus = corpus._replace(noises=[hiss, hiss * (np.arange(len(hiss)) % RATE < 800)])
    sounds = (noises.clatter(np.random.default_rng(seed), corpus, FRAMES) for seed in range(10))
    assert sum(share_of_quiet_blocks(sound) > 0.3 for sound in sounds) >= 9


def test_a_gated_microphone_is_silent_in_all_its_parts():
    calls = list(make_calls(np.random.default_rng(0), small_corpus(), {"gated_replies": 8}))
    mic, voice, noise = (
        np.concatenate([getattr(call, part) for call in calls])
        for part in ("mic", "voice", "noise")
    )
    assert voice.any()
    assert 0.05 < np.mean(mic == 0) < 0.9
    assert not (voice + noise)[mic == 0].any()
