"""A room, and a call in packets of 20 ms."""

import numpy as np
import soxr

from tests.support import RATE

PACKET = RATE // 50


def echo_of(far, far_rate, delay_ms=60, rate=RATE):
    rng = np.random.default_rng(0)
    room = 0.03 * rng.standard_normal(rate // 25) * np.exp(-np.arange(rate // 25) / (rate / 150))
    room[0] = 0.5
    played = soxr.resample(far, far_rate, rate)
    echo = np.convolve(np.pad(played, (round(delay_ms * rate / 1000), 0)), room)[: len(played)]
    return (echo + 3e-5 * rng.standard_normal(len(echo))).astype(np.float32)


def as_pcm(audio):
    return np.rint(16000 * audio).astype("<i2")


def serve(aec, mic, stamps, arrives=None):
    """What arrived, and its clean version in step with it. `stamps` has one for each packet."""
    packets = mic.reshape(-1, PACKET)
    order = np.arange(len(packets))[slice(None) if arrives is None else arrives]
    clean = b"".join(aec.capture(packets[n].tobytes(), start_s=stamps[n]) for n in order)
    clean = np.frombuffer(clean + aec.flush(), "<i2")[aec.latency_samples :]
    return packets[order].ravel().astype(float), clean.astype(float)
