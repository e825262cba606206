"""The numbers that follow from the settings, the sample rate and the channel counts."""

from typing import NamedTuple

from echo_ddsaf._kernels import WIDTH, padded
from echo_ddsaf._settings import Settings

# The frame is the subband engine's latency. Fixing it in time gives 50 Hz bands at every rate.
FRAME_MS = 20
# Five keeps aliasing 40 dB down. Four removes 0.7 dB less echo on real recordings.
HOPS_PER_FRAME = 5
# Every stage decides once a hop. Time constants are counted in hops of this nominal length.
HOP_MS = FRAME_MS // HOPS_PER_FRAME
BINS_TO_8_KHZ = 8 * FRAME_MS
# Admits floats on the int16 scale. Anything larger is garbage, and counts as infinite.
MAX_SAMPLE = 65536.0
# A far end under -120 dB of full scale is taken as none, which skips the filter and the search.
SILENT_FAR_POWER = 1e-12
TINY = 1e-12  # keeps a division by a bin's power finite
# 160 ms covers a small room. The other engines' cost grows with the square of the rate too.
DEFAULT_TAIL_MS = {"subband": 160.0, "fullband": 112.0, "paper": 112.0}
# Unless a tail is given, the subband filter grows to this in a reverberant room. Each group of
# bands then starts on a memory page, and the pages of unused taps are never touched.
LONGEST_ROOM_TAIL_MS = 512
# It grows to this to cover a second loudspeaker's path.
_LONGEST_AUTOMATIC_TAIL_MS = 1024.0
# The probability of an echo at the start. Half of all calls have none, but a leak costs more.
_ECHO_PRIOR = {"unknown": 0.8, "likely": 0.9999, "unlikely": 0.05}


class Layout(NamedTuple):
    rate_hz: int
    frame_samples: int
    hop_samples: int
    groups: int  # of 16 bins, which together hold the frame_samples / 2 bins of a spectrum
    tail_hops: int  # at first
    max_tail_hops: int
    max_delay_samples: int
    mics: int
    speakers: int
    lookahead_samples: int
    has_high_pass: bool
    least_gain: float  # of the suppressor
    echo_prior: float


def make_layout(rate_hz: int, settings: Settings, mics: int, speakers: int) -> Layout:
    tail_ms = float(settings.tail_ms or DEFAULT_TAIL_MS[settings.engine])
    follows_room = settings.engine == "subband" and settings.tail_ms is None
    max_tail_ms = _LONGEST_AUTOMATIC_TAIL_MS if follows_room else tail_ms
    reduction_db = settings.max_reduction_db
    frame_samples = rate_hz * FRAME_MS // 1000 // WIDTH * WIDTH
    hop_samples = frame_samples // HOPS_PER_FRAME
    return Layout(
        rate_hz=rate_hz,
        frame_samples=frame_samples,
        hop_samples=hop_samples,
        groups=padded(frame_samples // 2) // WIDTH,
        tail_hops=round(tail_ms * rate_hz / 1000 / hop_samples),
        max_tail_hops=round(max_tail_ms * rate_hz / 1000 / hop_samples),
        max_delay_samples=round(float(settings.max_delay_ms) * rate_hz / 1000),
        mics=mics,
        speakers=speakers,
        lookahead_samples=round(float(settings.lookahead_ms) * rate_hz / 1000),
        has_high_pass=bool(settings.high_pass),
        least_gain=0.0 if reduction_db is None else 10 ** (-float(reduction_db) / 20),
        echo_prior=_ECHO_PRIOR[settings.echo],
    )
