"""Levels of a live run, and the usual mistakes that they reveal."""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf.live._duplex import BlockQueue
from echo_ddsaf.live._samples import Samples

_FLOOR_DB = -120.0
_ACTIVE_FAR_DB = -55.0  # a quieter far end leaves no echo above a room's noise
_DEAD_MIC_DB = -90.0  # under one 16-bit step, where any real microphone has noise
_CLIP_LEVEL = 0.99
_CLIPPED_UPDATES = 3  # more than one knock on the table
_PATIENCE_S = 5.0  # of silence, or of a far end without an echo, before it is named
_BACKLOG_S = 5.0

HINTS = {
    "silent_reference": "nothing is being played, so there is no echo to remove;"
    " use --play, or send the other program's sound to the virtual speaker",
    "silent_microphone": "the microphone is silent;"
    " unmute it, allow this program to use it, or choose another with --input-device",
    "clipping_microphone": "the microphone is clipping, which spoils the cancellation;"
    " lower its gain or the loudspeaker's volume",
    "no_echo": "no echo was found; that is right with headphones, and otherwise check"
    " --input-device and --output-device, or raise --max-delay-ms",
}


class Levels(NamedTuple):
    """Recent RMS levels in dB relative to full scale."""

    far_db: float
    mic_db: float
    clean_db: float


def _level_db(samples: Samples) -> float:
    power = samples.var(axis=0, dtype=float).mean()  # an offset is no sound
    return 10 * math.log10(max(power, 10 ** (_FLOOR_DB / 10)))


class Monitor:
    """Follows the blocks of a run, outside the callback."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self.queue = BlockQueue(_BACKLOG_S * rate)
        self.levels = Levels(_FLOOR_DB, _FLOOR_DB, _FLOOR_DB)
        self._seen_s = self._far_active_s = self._mic_dead_s = 0.0
        self._clipped_updates = 0
        self._echo_found = False

    def update(self) -> None:
        """Measure all that has arrived. Call it about ten times a second."""
        blocks = list(iter(lambda: self.queue.get(0), None))
        if not blocks:
            return
        far, mic, clean = (np.nan_to_num(np.concatenate(x)) for x in zip(*blocks, strict=True))
        block_s = len(mic) / self._rate
        self.levels = now = Levels(_level_db(far), _level_db(mic), _level_db(clean))
        self._seen_s += block_s
        self._far_active_s += block_s * (now.far_db > _ACTIVE_FAR_DB)
        self._mic_dead_s = self._mic_dead_s + block_s if now.mic_db < _DEAD_MIC_DB else 0.0
        self._clipped_updates += bool(np.abs(mic).max() >= _CLIP_LEVEL)

    def problems(self, delay_ms: float | None) -> list[str]:
        """Keys of `HINTS`. A pause in the far end is no mistake once it has been heard."""
        self._echo_found |= delay_ms is not None
        dead_mic = self._mic_dead_s > _PATIENCE_S
        present = {
            "silent_reference": self._seen_s > _PATIENCE_S and not self._far_active_s,
            "silent_microphone": dead_mic,
            "clipping_microphone": self._clipped_updates >= _CLIPPED_UPDATES,
            "no_echo": self._far_active_s > _PATIENCE_S and not (self._echo_found or dead_mic),
        }
        return [name for name, found in present.items() if found]
