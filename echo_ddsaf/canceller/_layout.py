"""The sizes that follow from the sample rate and the channel counts."""

from typing import NamedTuple

from echo_ddsaf.canceller._lanes import WIDTH, padded

# The frame is the subband engine's latency. Fixing it in time gives 50 Hz bands at every rate.
FRAME_MS = 20
# Five keeps aliasing 40 dB down. Four removes 0.7 dB less echo on real recordings.
HOPS_PER_FRAME = 5
# Every stage decides once a hop. Time constants are counted in hops of this nominal length.
HOP_MS = FRAME_MS // HOPS_PER_FRAME
BINS_TO_8_KHZ = 8 * FRAME_MS


class Layout(NamedTuple):
    rate_hz: int
    frame_samples: int
    hop_samples: int
    bins: int  # frame_samples / 2, rounded up to whole lanes
    tail_hops: int
    max_delay_samples: int
    mics: int
    speakers: int
    lookahead_samples: int = 0


def make_layout(
    rate_hz: int, tail_ms: float, max_delay_ms: float, mics: int, speakers: int
) -> Layout:
    frame_samples = rate_hz * FRAME_MS // 1000 // WIDTH * WIDTH
    hop_samples = frame_samples // HOPS_PER_FRAME
    return Layout(
        rate_hz=rate_hz,
        frame_samples=frame_samples,
        hop_samples=hop_samples,
        bins=padded(frame_samples // 2),
        tail_hops=round(tail_ms * rate_hz / 1000 / hop_samples),
        max_delay_samples=round(max_delay_ms * rate_hz / 1000),
        mics=mics,
        speakers=speakers,
    )
