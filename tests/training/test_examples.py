import numpy as np
import pytest
from scipy import signal

from echo_ddsaf import EchoCanceller
from echo_ddsaf.canceller._suppressor import _features
from echo_ddsaf.canceller._suppressor._bands import STEP_MS
from echo_ddsaf.canceller._suppressor._features import BAND_SOUND_FEATURES, WHOLE_SOUND_FEATURES
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import RATE, far_speech, near_speech, removed_db
from tools.benchmarks.systems import SYSTEMS
from tools.training import examples
from tools.training.calls import sources
from tools.training.calls.call import Call

STEPS_PER_S = 1000 // STEP_MS


def echo_scene(seconds, rate=RATE):
    far, near = far_speech(seconds, rate), near_speech(seconds - 2, rate)
    return make_scene(far, sparse_room(rate), rate, near=near, near_start_s=2)


@pytest.mark.parametrize("rate", [8_000, RATE, 48_000])
def test_gains_of_one_give_what_the_product_gives_with_no_suppressor(rate):
    scene = echo_scene(3, rate)
    seen = examples.watch(scene.mic, scene.far, rate)
    assert (examples.bins_of_bands(seen).sum(axis=0) == 1).all()
    ours, linear = (
        examples.synthesise(seen.error, seen.layout),
        SYSTEMS["linear"](scene.mic, scene.far, rate),
    )
    assert abs(ours - linear[: len(ours)])[rate // 50 :].max() < 1e-4 * abs(linear).max()


@pytest.mark.parametrize("rate", [RATE, 48_000])
def test_the_product_applies_a_steps_gains_to_the_hops_that_training_judges(rate):
    clicks = np.zeros(3 * rate, np.float32)
    clicks[np.random.default_rng(0).integers(len(clicks), size=40)] = 0.5
    mic, aec = near_speech(3, rate) + clicks, EchoCanceller(rate, denoise=True)
    clean, gains = [], []
    for step in mic.reshape(-1, rate * STEP_MS // 1000):
        clean.append(aec.process(mic=step, far=0 * step))
        gains.append(aec._stream.suppressor.by_bin.read("gain")[0])
    seen = examples.watch(mic, 0 * mic, rate)
    by_hop = np.repeat(gains, 2, axis=0)[:, : seen.error.shape[1]]
    clean = np.concatenate(clean)[aec.latency_samples :]

    above_the_comb = signal.butter(12, 2800, "highpass", fs=rate, output="sos")

    def miss(gains):
        whole = examples.synthesise(gains * seen.error, seen.layout)[: len(clean)] - clean
        return signal.sosfilt(above_the_comb, whole)

    assert removed_db(miss(np.roll(by_hop, 1, axis=0)), miss(by_hop)) > 10


def test_the_features_of_the_echo_are_zero_just_while_the_far_end_is_silent():
    scene = echo_scene(4)
    far = scene.far.copy()
    far[3 * RATE : 3 * RATE + 320] = 0  # a hole
    scene.mic[RATE + 160 :] = scene.mic[RATE:-160].copy()  # and a jump
    for given, is_told in ((0 * far, False), (far, True)):
        seen = examples.watch(scene.mic, given, RATE)
        of_bands, of_whole = seen.of_bands.any(axis=(0, 1)), seen.of_whole.any(axis=0)
        assert of_bands[:BAND_SOUND_FEATURES].all()
        assert (of_bands[BAND_SOUND_FEATURES:] == is_told).all()
        assert (of_whole[WHOLE_SOUND_FEATURES:] == is_told).all()


def test_the_beliefs_features_tell_a_loudspeaker_from_a_headset():
    scene = echo_scene(8)
    hiss = 1e-3 * sources.white(np.random.default_rng(0), len(scene.mic))
    loudspeaker, headset = (
        examples.watch(mic, scene.far, RATE).of_whole[-STEPS_PER_S:, -3:-1].mean(axis=0) / 2
        for mic in (scene.mic, hiss)
    )
    assert (loudspeaker > 0.9).all()  # the probability of an echo, and the delay's confidence
    assert (headset < 0.1).all()


def test_a_louder_microphone_changes_one_feature_alone():
    mic = 0.01 * sources.white(np.random.default_rng(0), 2 * RATE) + near_speech(2)
    quiet, loud = (examples.watch(gain * mic, 0 * mic, RATE).of_bands for gain in (0.5, 2))
    change = np.median(loud - quiet, axis=(0, 1))
    assert change[_features.LOG_POWER] == pytest.approx(4 / _features.LOG2_PER_UNIT, abs=0.01)
    assert abs(np.delete(loud - quiet, _features.LOG_POWER, axis=2)).mean() < 1e-3


def test_a_wild_block_is_forgotten_within_2_s():
    mic = 0.003 * sources.white(np.random.default_rng(0), 6 * RATE) + near_speech(6)
    wild = mic.copy()
    wild[3 * RATE : 3 * RATE + 320] *= 30_000 / abs(mic).max()
    usual, after = (examples.watch(x, 0 * x, RATE).of_bands[5 * STEPS_PER_S :] for x in (mic, wild))
    assert abs(after - usual).mean(axis=(0, 1)).max() < 0.05


def test_a_call_that_restarts_is_seen_as_by_a_new_canceller():
    scene, at = echo_scene(4), 250 * STEP_MS * RATE // 1000
    parts = scene.far, scene.mic, scene.near, 0 * scene.mic, 0 * scene.mic
    whole = examples.observe(Call(RATE, *parts, restarts=(at,)))
    alone = examples.observe(Call(RATE, *(x[at:] for x in parts)))
    assert whole.restarts == (250,)
    assert np.array_equal(whole.features[250:], alone.features)


def test_a_keypad_is_kept_and_is_no_speech_and_noise_is_neither():
    def placed(x, at_s):
        return np.pad(x, (at_s * RATE, (6 - at_s) * RATE - len(x))).astype(np.float32)

    rng = np.random.default_rng(0)
    time_s = np.arange(RATE) / RATE
    digit = 0.03 * (np.sin(2 * np.pi * 770 * time_s) + np.sin(2 * np.pi * 1336 * time_s))
    voice, tones = placed(near_speech(1), 0), placed(digit, 2)
    noise = placed(0.03 * sources.white(rng, RATE), 4)
    example = examples.observe(Call(RATE, 0 * voice, voice + tones + noise, voice, tones, noise))

    def in_second(second):
        steps = slice(second * STEPS_PER_S + 20, (second + 1) * STEPS_PER_S - 5)
        error, kept = np.exp2(example.targets[steps, :2].astype(float)).sum(axis=(0, 2))
        return kept / error, example.speech[steps].mean()

    assert in_second(0) == pytest.approx((1, 1), abs=0.1)
    assert in_second(2) == pytest.approx((1, -1), abs=0.01)
    assert in_second(4) == pytest.approx((0, -1), abs=0.01)
