"""The benchmarks' own arithmetic, on systems whose result is known."""

import numpy as np
import pytest
from scipy import signal

from tests.support import RATE, far_speech, level_db, near_speech
from tools.benchmarks.barge_in import word_errors
from tools.benchmarks.data import Clip
from tools.benchmarks.near_end import flag, noise
from tools.benchmarks.quality import add_voice, evaluate
from tools.benchmarks.scenario_table import SCENARIOS, SCENE_S, Sounds
from tools.benchmarks.systems import streamed

SOUNDS = Sounds(
    speech=lambda talker, seed, rate: far_speech(SCENE_S, rate, 1 + talker % 2), music=None
)
CLIP = Clip("clip", "far", 0, RATE, far_speech(4), far_speech(4))


def test_a_stream_s_latency_is_taken_out():
    class Late:
        latency_samples = 250
        held = np.zeros(latency_samples, np.float32)

        def process(self, *, mic, far):
            out, self.held = np.split(np.append(self.held, mic), [len(mic)])
            return out

    mic = CLIP.mic[:1001]
    assert np.array_equal(streamed(lambda *_: Late())(mic, mic, RATE), mic)


def test_erle_is_the_fall_in_energy():
    result = evaluate(lambda mic, *_: mic / 10, [CLIP], [], ["erle"])
    assert result == {"clip": {"erle": pytest.approx(20)}}


def test_the_voice_joins_at_the_midpoint_at_the_microphone_s_level():
    mix = add_voice(CLIP, near_speech(9))
    assert mix.span == slice(2 * RATE, 4 * RATE)
    assert level_db(mix.voice) == pytest.approx(level_db(CLIP.mic), abs=0.01)
    assert np.allclose(mix.clip.mic[mix.span], CLIP.mic[mix.span] + mix.voice)


def test_the_no_echo_row_notices_lost_bass():
    trial = SCENARIOS["no-echo"].trial("headset at 16000 Hz", SOUNDS, 0)
    thin = signal.butter(2, 120, "highpass", fs=RATE, output="sos")
    assert trial.run(lambda mic, *_: mic) == 0
    assert trial.run(lambda mic, *_: signal.sosfilt(thin, mic)) > 0.5


def test_the_double_talk_row_is_the_loss_after_against_before():
    trial = SCENARIOS["double-talk"].trial("0 dB", SOUNDS, 0)
    gain = np.where(np.arange(SCENE_S * RATE) < 11 * RATE, 0.01, 0.1)
    assert trial.run(lambda mic, *_: gain * mic) == pytest.approx(-20)


@pytest.mark.parametrize(
    ("heard", "errors"), [("a b c", 0), ("", 3), ("a c", 1), ("a x c", 1), ("x a b c y", 2)]
)
def test_word_errors(heard, errors):
    assert word_errors(["a", "b", "c"], heard.split()) == errors


def test_a_voice_is_heard_only_if_the_flag_rises_within_its_second():
    flags = np.zeros(1400, bool)
    flags[309:330] = flags[690:760] = flags[1210:1220] = True
    assert list(flag.waits_ms(flags, [3, 7, 11])) == [pytest.approx(100), np.inf, np.inf]


def test_noise_is_mixed_at_each_stated_ratio():
    voice = near_speech(2) * noise.VOICE_RMS / near_speech(2).std()
    pairs = noise.mixtures([voice], [far_speech(1)])
    ratios_db = [level_db(said) - level_db(added) for said, added in pairs]
    assert ratios_db == pytest.approx(noise.SNRS_DB, abs=0.05)
