"""The subband engine's windows, and the way back from bands to samples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    WIDTH,
    Floats,
    Table,
    Transform,
    inverse,
    kernel,
    load,
    make_transform,
    padded,
    store,
    zeros,
)
from echo_ddsaf.canceller._layout import Layout

# The main lobe just fills the band that one hop can sample, so little aliases.
_KAISER_BETA = 5.5
# Band powers are those of a 16 kHz stream at every rate.
_NOMINAL_FRAME_SAMPLES = 320


class Filterbank(NamedTuple):
    transform: Transform
    analysis: Table
    synthesis: Table
    overlap: Floats  # (mics, frame + hop): its first hop is the finished output


@lru_cache(maxsize=16)
def _windows(frame: int, hop: int) -> tuple[Table, Table]:
    analysis = np.kaiser(frame + 2, _KAISER_BETA)[1:-1] * _NOMINAL_FRAME_SAMPLES / frame
    phase = np.arange(frame) % hop
    # The least-squares dual window: analysis times synthesis overlaps to exactly one.
    synthesis = analysis / np.bincount(phase, analysis**2)[phase]
    return Table.constant(analysis), Table.constant(synthesis)


def make_filterbank(layout: Layout) -> Filterbank:
    frame, hop = layout.frame_samples, layout.hop_samples
    overlap = zeros(layout.mics, frame + padded(hop))
    return Filterbank(make_transform(frame), *_windows(frame, hop), overlap)


@kernel
def synthesise(bank: Filterbank, mic: int, spectrum: Table, hop_samples: int) -> None:
    """Add a frame that lies `hop_samples` after the last one."""
    inverse(bank.transform, spectrum)
    for row in range(len(bank.synthesis)):
        frame, n = bank.transform.rows[row] * bank.synthesis[row], row * WIDTH
        store(bank.overlap, mic, n, load(bank.overlap, mic, n + hop_samples) + frame)
