"""Noisy speech with a silent far end.

Noise number n is looped, and mixed at the k-th ratio with the first 8 s of talker n + k. It starts
2 s early. Clean PESQ is for the same talkers with no noise.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tools.benchmarks import scores
from tools.benchmarks.command import Records
from tools.benchmarks.data import RATE_HZ, files_in, high_passed, load_talkers, read_mono
from tools.benchmarks.near_end.gtcrn import Gtcrn
from tools.benchmarks.peers import Audio, WebRtcNoise, rnnoise
from tools.benchmarks.systems import SYSTEMS, System, streamed

SNRS_DB = (0, 5, 10, 15)
VOICE_RMS = 0.05
VOICE_S = 8
LEAD_FRAMES = 2 * RATE_HZ


def to_voices(talkers: Sequence[Audio]) -> list[Audio]:
    voices = [high_passed(talker)[: VOICE_S * RATE_HZ] for talker in talkers]
    return [voice * (VOICE_RMS / voice.std()) for voice in voices]


def load_noises(data: Path) -> list[Audio]:
    return [read_mono(path) for path in files_in(data / "extra" / "noise" / "eval", "*")]


def mixtures(voices: Sequence[Audio], noises: Sequence[Audio]) -> Iterator[tuple[Audio, Audio]]:
    """Each voice, and the noise that goes with it."""
    for n, noise in enumerate(noises):
        for k, snr_db in enumerate(SNRS_DB):
            voice = voices[(n + k) % len(voices)]
            looped = np.resize(noise, LEAD_FRAMES + len(voice))
            yield voice, looped * (VOICE_RMS * 10 ** (-snr_db / 20) / looped.std())


def cleaned(system: System, voice: Audio, noise: Audio | float = 0.0) -> Audio:
    mic = (np.pad(voice, (LEAD_FRAMES, 0)) + noise).astype(np.float32)
    return system(mic, np.zeros_like(mic), RATE_HZ)[LEAD_FRAMES:]


def judge(system: System, voices: Sequence[Audio], noises: Sequence[Audio]) -> dict[str, float]:
    pairs = [(voice, cleaned(system, voice, noise)) for voice, noise in mixtures(voices, noises)]
    return {
        "pesq": float(np.mean([scores.pesq(*pair) for pair in pairs])),
        "stoi": float(np.mean([scores.stoi(*pair) for pair in pairs])),
        "clean_pesq": float(np.mean([scores.pesq(v, cleaned(system, v)) for v in voices])),
    }


def measure(data: Path, with_peers: bool) -> Records:
    systems = {"denoise": SYSTEMS["denoise"]}
    if with_peers:
        gtcrn = Gtcrn(data)
        systems |= {
            "untouched": SYSTEMS["untouched"],
            "webrtc": streamed(lambda rate, _: WebRtcNoise(rate)),
            "rnnoise": lambda mic, _, rate: rnnoise(mic, rate),
            "gtcrn": lambda mic, _, rate: gtcrn(mic),
        }
    voices, noises = to_voices(load_talkers(data)), load_noises(data)
    return [{"system": name, **judge(system, voices, noises)} for name, system in systems.items()]
