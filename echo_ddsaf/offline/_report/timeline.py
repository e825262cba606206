"""What happened over a recording, gathered into a fixed number of columns whatever its length."""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.canceller import Stats
from echo_ddsaf.offline._spectra import short_time
from echo_ddsaf.offline._streams import Block, block_frames, finite

_COLUMNS = 1_200  # about one for each pixel of the report
_SPECTRA_PER_BLOCK = 4
_SAME_DELAY_MS, _SAME_DRIFT_PPM = 5.0, 10.0

Curve = NDArray[np.float64]


class Timeline:
    """Takes the microphone and the output block by block.

    The first axis of each pair of curves is microphone, output.
    """

    def __init__(self, frames: int, rate: int, offset_s: float, *, spectrograms: bool) -> None:
        self.rate, self._offset_s = rate, offset_s
        self._voiceless_frames = 0
        self.duration_s = frames / rate
        self.nonfinite_samples = 0
        self.echo_path: Curve | None = None  # (mics, loudspeakers, samples)
        self.echo_path_start_ms = 0.0
        size = block_frames(rate)
        self._frames, self._position = frames, 0
        columns = min(_COLUMNS, -(-frames // size))
        self.delay_ms = np.full(columns, np.nan)
        self.drift_ppm = np.full(columns, np.nan)
        self.energy = np.zeros((2, columns))
        self.energy_without_voice = np.zeros((2, columns))
        self._window = np.hanning(size // _SPECTRA_PER_BLOCK)
        width = max(1, min(_COLUMNS, frames // len(self._window))) if spectrograms else 0
        self._power = np.zeros((2, width, len(self._window) // 2 + 1))
        self._spectra = np.zeros(width)

    def add(
        self, mic: Block, clean: Block, stats: Stats | None, lag_s: float | None = None
    ) -> None:
        """Note one block. `lag_s` is the echo's delay with the offset included."""
        self.nonfinite_samples += mic.size - int(np.count_nonzero(np.isfinite(mic)))
        both = np.stack([finite(mic), finite(clean)], dtype=np.float64)
        column = (self._position + len(mic) // 2) * len(self.delay_ms) // self._frames
        energy = np.einsum("sfc,sfc->s", both, both)
        self.energy[:, column] += energy
        if stats is not None and not stats.near_end_active:
            self.energy_without_voice[:, column] += energy
            self._voiceless_frames += len(mic)
        if stats is not None and lag_s is not None:
            self.delay_ms[column] = 1000 * (lag_s - self._offset_s)
            self.drift_ppm[column] = stats.drift_ppm
        if len(self._spectra) and len(mic) >= len(self._window):
            self._add_spectra(both)
        self._position += len(mic)

    def _add_spectra(self, both: Block) -> None:
        hop = len(self._window)
        centres = self._position + hop // 2 + hop * np.arange(both.shape[1] // hop)
        columns = centres * len(self._spectra) // self._frames
        np.add.at(self._spectra, columns, both.shape[2])
        for power, signal in zip(self._power, both, strict=True):
            for channel in signal.T:
                np.add.at(power, columns, np.abs(short_time(channel, self._window, hop)) ** 2)

    def spectrograms_db(self) -> Curve:
        """`(2, columns, bins)`, against a full-scale sine."""
        scale = np.maximum(self._spectra, 1)[:, None] * (self._window.sum() / 2) ** 2
        return np.asarray(10 * np.log10(self._power / scale + 1e-20))

    def reduction_db(self) -> float:
        return float(removed_db(self.energy.sum(axis=1)))

    def erle_db(self) -> float:
        """Without the near-end voice; over everything if that voice never stops."""
        voiceless = self.energy_without_voice.sum(axis=1)
        return float(removed_db(voiceless)) if voiceless[0] else self.reduction_db()

    def erle_share(self) -> float:
        return self._voiceless_frames / self._frames

    def delay_share(self) -> float:
        return _share_near_median(self.delay_ms, _SAME_DELAY_MS)

    def drift_share(self) -> float:
        return _share_near_median(self.drift_ppm, _SAME_DRIFT_PPM)


def _share_near_median(curve: Curve, tolerance: float) -> float:
    middle = median(curve)
    return 0.0 if middle is None else float(np.mean(np.abs(curve - middle) <= tolerance))


def removed_db(energy: Curve) -> Curve:
    """Microphone over output, up to 120 dB; 0 dB for silence."""
    floor = 1e-12 * energy[0] + 1e-300
    return np.asarray(10 * np.log10((energy[0] + floor) / (energy[1] + floor)))


def median(curve: Curve) -> float | None:
    """Of the columns that have a value."""
    known = curve[np.isfinite(curve)]
    return float(np.median(known)) if len(known) else None
