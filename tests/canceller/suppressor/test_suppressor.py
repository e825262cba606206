from importlib import resources

import numpy as np
import pytest
from scipy import signal
from scipy.special import expit

from echo_ddsaf import EchoCanceller
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._bands import BANDS, SPEECH_BANDS
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import RATE, far_speech, level_db, near_speech, removed_db, span
from tools.benchmarks.systems import SYSTEMS

FOLDER = resources.files("echo_ddsaf.canceller._suppressor")


def plain_outputs(stored, steps):
    """The network as its module's docstring has it, in float64."""

    def layer(name, x):
        return x @ stored[f"{name}.weight"].T + stored.get(f"{name}.bias", 0)

    def norm(x):
        return (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)

    memory = np.zeros((_network.blocks_in(stored), 2, _network.GROUPS, _network.CHANNELS))
    for step, (of_bands, of_whole) in enumerate(steps):
        if step % stored["trunk_steps"] == 0:
            x = layer("of_group", of_bands[:SPEECH_BANDS].reshape(_network.GROUPS, -1))
            x = np.maximum(x + layer("of_whole", of_whole) + stored["place"], 0)
            for block, (h, c) in enumerate(memory):
                name = f"blocks.{block}"
                told = np.maximum(layer(f"{name}.tell", norm(x)), 0)
                heard = np.einsum("cij,jc->ic", stored[f"{name}.mix"], told)
                x = x + layer(f"{name}.join", np.hstack([norm(x), heard]))
                lstm = {k.split(".")[-1]: w for k, w in stored.items() if f"{name}.lstm" in k}
                gates = norm(x) @ lstm["weight_ih_l0"].T + lstm["bias_ih_l0"]
                gates += h @ lstm["weight_hh_l0"].T + lstm["bias_hh_l0"]
                enter, forget, fresh, leave = np.split(gates, 4, axis=1)
                c[:] = expit(forget) * c + expit(enter) * np.tanh(fresh)
                h[:] = expit(leave) * np.tanh(c)
                x = x + h
            context = layer("context", x).reshape(_network.GROUPS, _network.GROUP_BANDS, -1)
        lent = np.tile(context[_network.LENDING_GROUP].mean(0), (BANDS - SPEECH_BANDS, 1))
        units = layer("of_band", of_bands) + np.vstack([*context, lent])
        yield expit(np.append(layer("gain", np.maximum(units, 0)), layer("speech", x.ravel())))


@pytest.mark.parametrize("denoise", [False, True])
def test_the_shipped_inference_agrees_with_a_plain_float64_version(denoise):
    rate, near = 48_000, near_speech(2, 48_000)
    scene = make_scene(far_speech(4, rate), sparse_room(rate), rate, near=near, near_start_s=2)
    aec, steps, found, is_used = EchoCanceller(rate, denoise=denoise), [], [], []
    p = aec._stream.suppressor
    for mic, far in zip(scene.mic.reshape(-1, 384), scene.far.reshape(-1, 384), strict=True):
        aec.process(mic=mic, far=far)
        steps.append((p.features.of_bands.read().T.astype(float), p.features.of_whole.copy()))
        found.append(np.append(p.network.gains.read(), aec.stats.speech_probability))
        is_used.append(p.state["strength"] > 0)
    stored = dict(np.load(FOLDER / _network.WEIGHTS_FILES[denoise], allow_pickle=False))
    expected = np.array(list(plain_outputs(stored, steps)))[is_used]
    assert expected.min() < 0.01 < 0.99 < expected.max()
    assert np.abs(np.array(found)[is_used] - expected).max() < 1e-3


def test_the_weights_are_under_1_2_mb():
    assert (
        sum(len((FOLDER / name).read_bytes()) for name in _network.WEIGHTS_FILES.values()) < 1.2e6
    )


@pytest.mark.parametrize("rate", [8_000, RATE, 48_000])
def test_with_a_silent_reference_the_suppressor_changes_nothing(rate):
    scene = make_scene(0 * far_speech(3, rate), [0.0], rate, near=near_speech(3, rate))
    default, linear = (SYSTEMS[name](scene.mic, scene.far, rate) for name in ("default", "linear"))
    assert np.array_equal(default, linear)


def test_it_lets_go_once_the_far_end_has_been_silent_for_a_while():
    far = np.concatenate([far_speech(3), np.zeros(8 * RATE, np.float32)])
    scene = make_scene(far, sparse_room(RATE), RATE, near=near_speech(8), near_start_s=3)
    default, linear = (SYSTEMS[name](scene.mic, scene.far, RATE) for name in ("default", "linear"))
    assert np.array_equal(default[span(9)], linear[span(9)])


@pytest.mark.parametrize("rate", [8_000, RATE, 44_100])
def test_a_distorted_echo_goes_and_the_voice_over_it_stays(rate):
    room, voice = sparse_room(rate, delay_ms=50), near_speech(5, rate)
    scene = make_scene(far_speech(12, rate), room, rate, near=voice, near_start_s=7, distortion=3)
    default, linear = (SYSTEMS[name](scene.mic, scene.far, rate) for name in ("default", "linear"))
    alone, both = span(2, 7, rate), span(7, None, rate)
    assert removed_db(linear[alone], default[alone]) > 15
    assert abs(removed_db(scene.near[both], default[both])) < 1.5


@pytest.mark.parametrize("rate", [44_100, 48_000, 96_000])
def test_above_8_khz_the_voice_stays_and_the_echo_goes(rate):
    room, voice = sparse_room(rate, delay_ms=50), near_speech(6, rate)
    scene = make_scene(far_speech(13, rate), room, rate, near=voice, near_start_s=7, distortion=3)
    treble = signal.butter(10, 8_300, "highpass", fs=rate, output="sos")
    clean = SYSTEMS["default"](scene.mic, scene.far, rate)
    echo, voice, clean = (signal.sosfilt(treble, x) for x in (scene.echo, scene.near, clean))
    alone, both = span(2, 7, rate), span(7, None, rate)
    assert removed_db(echo[alone], clean[alone]) > 20
    assert abs(removed_db(voice[both], clean[both])) < 3


def test_a_microphone_that_starts_muted_has_its_noise_floor_at_once():
    scene = make_scene(far_speech(8), sparse_room(RATE), RATE, noise_db=-25)
    scene.mic[span(0, 0.503)] = 0
    clean = SYSTEMS["default"](scene.mic, scene.far, RATE)
    assert abs(removed_db(clean[span(1.5, 3)], clean[span(6)])) < 2


@pytest.mark.parametrize("noise_db", [-20, -35])
def test_the_noise_floor_does_not_pump(noise_db):
    far = far_speech(16) * np.repeat(np.arange(8) % 2, 2 * RATE)
    scene = make_scene(far, sparse_room(RATE), RATE, noise_db=noise_db, distortion=2)
    clean = SYSTEMS["default"](scene.mic, scene.far, RATE)[span(6)]
    levels_db = [level_db(piece) for piece in clean.reshape(-1, RATE // 4)]
    noise_floor_db = level_db(scene.mic[span(0, 2)])
    assert np.ptp(np.percentile(levels_db, [5, 95])) < 3
    assert noise_floor_db - 10 < np.median(levels_db) < noise_floor_db
