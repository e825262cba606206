"""Levels of a live run, and the usual mistakes that they reveal."""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf.canceller import Stats
from echo_ddsaf.canceller._advice import Advisor, Remedies
from echo_ddsaf.live._devices import privacy_advice
from echo_ddsaf.live._duplex import BlockQueue
from echo_ddsaf.live._samples import Samples

_FLOOR_DB = -120.0
DEAD_MIC_DB = -90.0  # under one 16-bit step, where any real microphone has noise
CLIP_LEVEL = 0.99
_CLIPPED_UPDATES = 3  # more than one knock on the table
_PATIENCE_S = 5.0  # of silence before it is named
_BACKLOG_S = 5.0

_REMEDIES = Remedies(
    no_playback="use --play, or send the other program's sound to the virtual speaker",
    no_echo="check --input-device and --output-device, or raise --max-delay-ms",
    lookahead="--lookahead-ms {}",
)
_JSON_NAMES = {"no_playback": "silent_reference"}  # where they differ from the advisor's
_CLIPPING_MIC = (
    "the microphone is clipping, which spoils the cancellation;"
    " lower its gain or the loudspeaker's volume"
)


class Levels(NamedTuple):
    """Recent RMS levels in dB relative to full scale."""

    far_db: float
    mic_db: float
    clean_db: float


def silent_mic_message() -> str:
    """macOS gives silence, and no error, to a program that may not use the microphone."""
    allow = privacy_advice() or "allow this program to use it"
    return f"the microphone is silent; unmute it, {allow}, or choose another with --input-device"


def level_db(samples: Samples) -> float:
    power = samples.var(axis=0, dtype=float).mean()  # an offset is no sound
    return 10 * math.log10(max(power, 10 ** (_FLOOR_DB / 10)))


class Monitor:
    """Follows the blocks of a run, outside the callback."""

    def __init__(self, rate: int, lookahead_ms: float, no_playback: str | None = None) -> None:
        self._rate = rate
        self.queue = BlockQueue(_BACKLOG_S * rate)
        self.levels = Levels(_FLOOR_DB, _FLOOR_DB, _FLOOR_DB)
        remedies = _REMEDIES._replace(no_playback=no_playback or _REMEDIES.no_playback)
        self._advisor = Advisor(rate, remedies, lookahead_ms=lookahead_ms, silence_s=_PATIENCE_S)
        self._mic_dead_s = 0.0
        self._clipped_updates = 0

    def update(self, stats: Stats) -> None:
        """Measure all that has arrived. Call it about ten times a second."""
        blocks = list(iter(lambda: self.queue.get(0), None))
        if not blocks:
            return
        far, mic, clean = (np.nan_to_num(np.concatenate(x)) for x in zip(*blocks, strict=True))
        block_s = len(mic) / self._rate
        self.levels = now = Levels(level_db(far), level_db(mic), level_db(clean))
        self._advisor.listen(mic=mic, far=far, stats=stats)
        self._mic_dead_s = self._mic_dead_s + block_s if now.mic_db < DEAD_MIC_DB else 0.0
        self._clipped_updates += bool(np.abs(mic).max() >= CLIP_LEVEL)

    @property
    def problems(self) -> dict[str, str]:
        """The mistakes that hold now: each one's name in `live --json`, and its message."""
        found = {_JSON_NAMES.get(kind, kind): text for kind, text in self._advisor.current.items()}
        if self._mic_dead_s > _PATIENCE_S:
            found.pop("no_echo", None)
            found["silent_microphone"] = silent_mic_message()
        if self._clipped_updates >= _CLIPPED_UPDATES:
            found["clipping_microphone"] = _CLIPPING_MIC
        return found
