"""What buffers, clocks, codecs and networks do to a training scene's sound."""

import io

import av
import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import ndimage

from tools.training.calls.sources import RATE_HZ, Audio, active_rms, from_db, log_uniform, wander

PACKET_SAMPLES = RATE_HZ // 50


def _slide(x: Audio, delay_samples: Audio) -> Audio:
    """A delay that changes with time, interpolated at eight times the rate."""
    fine = soxr.resample(x, 1, 8)
    place = np.clip(8 * (np.arange(len(x)) - delay_samples), 0, len(fine) - 2)
    whole = place.astype(int)
    return fine[whole] + (place - whole).astype(np.float32) * (fine[whole + 1] - fine[whole])


def buffers(rng: Generator, x: Audio, is_troubled: bool) -> Audio:
    """A delay that may jump, drift or wobble, and lost blocks."""
    frames = len(x)
    delay_s = log_uniform(rng, 0.15, 1.4) if rng.random() < 0.2 else rng.uniform(0.002, 0.15)
    late = np.full(frames, int(delay_s * RATE_HZ))
    for _ in range(rng.integers(1, 7) if rng.random() < (0.5 if is_troubled else 0.1) else 0):
        jump_s = rng.choice([-1, 1]) * log_uniform(rng, 0.002, 0.25)
        late[rng.integers(frames) :] = int(max(delay_s + jump_s, 0.002) * RATE_HZ)
    source = np.arange(frames) - late
    x = np.where(source >= 0, x[np.maximum(source, 0)], 0)
    if rng.random() < 0.3:
        slide = rng.uniform(-200e-6, 200e-6) * rng.integers(2) * np.arange(frames)
        wobble = log_uniform(rng, 0.05, 3) * rng.integers(2)
        x = _slide(x, slide + wobble * wander(rng, frames, rng.uniform(0.5, 3)))
    for _ in range(rng.integers(1, 6) if rng.random() < 0.05 else 0):
        at = rng.integers(frames)
        x[at : at + rng.integers(160, 1600)] = 0
    return x


def swaying(rng: Generator, x: Audio) -> Audio:
    """The microphone moves by some centimetres, which changes each of a few paths differently."""
    place = np.tanh(wander(rng, len(x), log_uniform(rng, 0.2, 1.5))) * log_uniform(rng, 1, 8)
    paths = [(1, 0), *((rng.uniform(0.1, 0.6), rng.uniform(15, 200)) for _ in range(2))]
    late = rng.uniform(0.01, 0.15) * RATE_HZ
    return sum(gain * _slide(x, late + by + rng.uniform(-1, 1) * place) for gain, by in paths)


def jitter_buffer(rng: Generator, x: Audio, far: Audio, least_s: float = 0.02) -> Audio:
    """Each of the far end's replies gets a delay of its own."""
    replies, _ = ndimage.label(ndimage.maximum_filter1d(far != 0, RATE_HZ // 4))
    late = np.zeros(2 * len(x), np.float32)
    for (reply,) in ndimage.find_objects(replies):
        at = reply.start + int(rng.uniform(least_s, 0.28) * RATE_HZ)
        late[at : at + len(x[reply])] += x[reply]
    return late[: len(x)]


def unsteady(
    rng: Generator, x: Audio, kinds: tuple[str, ...] = ("stall", "splice", "lost")
) -> Audio:
    """A client whose delay changes in mid-sentence, in one of three ways.

    It stalls and goes on later, or drops and repeats pitch periods to catch up, or loses packets
    of the microphone, so that the echo comes earlier. The delay stays within 20 to 600 ms.
    """
    kind = rng.choice(kinds)
    per_s = {"stall": (0.15, 1), "splice": (0.5, 6), "lost": (0.15, 1.5)}[kind]
    count = int(np.ceil(log_uniform(rng, *per_s) * len(x) / RATE_HZ))
    delay_s = rng.uniform(0.2, 0.6) if kind == "lost" else rng.uniform(0.02, 0.25)
    source = np.arange(len(x)) - int(delay_s * RATE_HZ)
    gain, sign = np.ones(len(x), np.float32), rng.choice([-1, 1])
    for at in np.sort(rng.integers(len(x), size=count)):
        if kind == "stall":
            change_s = log_uniform(rng, 0.01, 0.3)
            gain[at : at + int(change_s * RATE_HZ)] = 0
        elif kind == "splice":
            sign *= -1 if rng.random() < 0.1 else 1
            change_s = sign * rng.uniform(0.003, 0.015)
        else:
            change_s = -0.01 * rng.integers(1, 7)
        if not 0.02 <= delay_s + change_s <= 0.6:  # the buffer is emptied or filled again
            change_s = rng.uniform(0.05, 0.4) - delay_s
        delay_s += change_s
        source[at:] -= int(change_s * RATE_HZ)
    return x[source.clip(0)] * gain * (source >= 0)


def with_holes(rng: Generator, x: Audio, least: float = 0.02, most: float = 0.2) -> Audio:
    """A share of the blocks, between these two, is missing."""
    block = int(rng.choice([160, 320, 640]))
    return x * np.repeat(rng.random(len(x) // block) > rng.uniform(least, most), block)


def lossy(rng: Generator, x: Audio) -> Audio:
    """Lost packets, which the receiver hides with a fading copy of what came before."""
    x, size = x.copy(), PACKET_SAMPLES
    period, left = int(rng.choice([size, rng.integers(80, size)])), rng.uniform(0, 1)
    for at in size * np.flatnonzero(rng.random(len(x) // size) < rng.uniform(0.01, 0.1)):
        for start in range(max(at, size), min(at + size * rng.geometric(0.7), len(x)), size):
            copy = np.resize(x[start - period : start], size)
            x[start : start + size] = copy * np.linspace(1, left, size)
    return x


def _opus(rng: Generator, x: Audio) -> Audio:
    encoder, decoder = (
        av.CodecContext.create("libopus", "w"),
        av.CodecContext.create("libopus", "r"),
    )
    encoder.sample_rate, encoder.layout, encoder.format = RATE_HZ, "mono", "flt"
    encoder.bit_rate = int(log_uniform(rng, 9e3, 40e3))
    encoder.options = {"application": "voip", "compression_level": "0", "frame_duration": "60"}
    decoder.layout = "mono"
    frame = av.AudioFrame.from_ndarray(x[None], format="flt", layout="mono")
    frame.sample_rate = RATE_HZ
    packets = encoder.encode(frame) + encoder.encode(None)
    frames = [frame for packet in packets for frame in decoder.decode(packet)]
    decoded = np.concatenate([frame.to_ndarray()[0] for frame in frames]).astype(np.float32)
    decoded /= 32768 if frames[0].format.name == "s16" else 1
    return soxr.resample(decoded, frames[0].sample_rate, RATE_HZ)


def _telephone(x: Audio, codec: str) -> Audio:
    file = io.BytesIO()
    soundfile.write(file, soxr.resample(x, 2, 1).clip(-1, 1), RATE_HZ // 2, codec, format="WAV")
    file.seek(0)
    return soxr.resample(soundfile.read(file, len(x) // 2, dtype="float32")[0], 1, 2)


def coded(rng: Generator, x: Audio, codec: str) -> Audio:
    """Through "opus", or a telephone codec by libsndfile's name, at the same level and length."""
    gain = from_db(rng.uniform(-36, -18)) / active_rms(x)
    sent = np.clip(x * gain, -1, 1).astype(np.float32)
    received = _opus(rng, sent) if codec == "opus" else _telephone(sent, codec)
    return np.pad(received, (0, max(len(x) - len(received), 0)))[: len(x)] / np.float32(gain)
