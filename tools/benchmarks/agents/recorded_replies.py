"""Far-end recordings from real devices, cut into replies that each get a new delay.

Each clip is cut every 3 s, with 1.5 s of silence between the cuts. The microphone's cuts are then
placed 40 to 250 ms later: all by the same amount, or each by its own. The figure is the echo
removed from the second reply on, as a mean over seeds.
"""

import argparse

import numpy as np
from scipy.signal.windows import tukey

from tools.benchmarks import command
from tools.benchmarks.data import RATE_HZ, Clip, load_clips
from tools.benchmarks.peers import Audio
from tools.benchmarks.scores import removed_db
from tools.benchmarks.systems import SYSTEMS, System

_REPLY_SAMPLES = 3 * RATE_HZ
_TURN_SAMPLES = _REPLY_SAMPLES + 3 * RATE_HZ // 2
_DELAY_SAMPLES = (RATE_HZ * 40 // 1000, RATE_HZ * 250 // 1000)
_FADES = tukey(_REPLY_SAMPLES, 0.02 / 3).astype(np.float32)  # 10 ms at each end
_CORRELATION_SAMPLES = 1 << 20  # more than twice a clip


def own_delay_samples(clip: Clip) -> int:
    """The strongest path within a second, by GCC-PHAT over the whole clip."""
    mic, far = (np.fft.rfft(x, _CORRELATION_SAMPLES) for x in (clip.mic, clip.far))
    cross = mic * far.conj()
    return int(np.abs(np.fft.irfft(cross / (np.abs(cross) + 1e-12))[:RATE_HZ]).argmax())


def as_replies(audio: Audio, delays_samples: list[int]) -> Audio:
    call = np.zeros(len(delays_samples) * _TURN_SAMPLES, np.float32)
    for n, delay in enumerate(delays_samples):
        reply = _FADES * audio[n * _REPLY_SAMPLES :][:_REPLY_SAMPLES]
        call[n * _TURN_SAMPLES + delay :][:_REPLY_SAMPLES] = reply
    return call


def _removed_db(system: System, clip: Clip, own_delay: int, seed: int) -> tuple[float, float]:
    """With one delay, and with a new one for each reply. A cut holds the echo of its far end."""
    echo = clip.mic[own_delay:]
    count = len(echo) // _REPLY_SAMPLES
    delays = np.random.default_rng(seed).integers(*_DELAY_SAMPLES, count).tolist()
    far = as_replies(clip.far, [0] * count)
    one, new = (
        removed_db(mic[_TURN_SAMPLES:], system(mic, far, RATE_HZ)[_TURN_SAMPLES:])
        for mic in (as_replies(echo, delays[:1] * count), as_replies(echo, delays))
    )
    return one, new


def _measure(arguments: argparse.Namespace) -> object:
    clips = load_clips(arguments.data, talk="far")
    own_delays = [own_delay_samples(clip) for clip in clips]
    records: command.Records = []
    for name in arguments.systems:
        figures = np.mean(
            [
                [_removed_db(SYSTEMS[name], clip, delay, seed) for seed in range(arguments.seeds)]
                for clip, delay in zip(clips, own_delays, strict=True)
            ],
            axis=1,
        )
        labels = [*(clip.name for clip in clips), "mean"]
        for label, (one, new) in zip(labels, [*figures, figures.mean(axis=0)], strict=True):
            records.append(
                {"system": name, "clip": label, "one_delay_db": one, "new_delays_db": new}
            )
    command.print_records(records)
    return records


def main() -> None:
    parser = command.new_parser(__doc__)
    command.add_choice_list(parser, "--systems", SYSTEMS, ["linear", "default", "aec3"])
    parser.add_argument(
        "--seeds", type=command.positive, default=3, help="sets of delays (default: 3)"
    )
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
