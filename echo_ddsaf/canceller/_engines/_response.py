"""A filter's impulse response (mics, speakers, samples), from the reference's delay on."""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._engines._fullband import Fullband
from echo_ddsaf.canceller._engines._subband import Subband


def fullband_response(f: Fullband) -> NDArray[np.float64]:
    return f.taps.values.read("weight")[:, 0, :, ::-1].astype(np.float64)


def subband_response(s: Subband) -> NDArray[np.float64]:
    """Tap l of band k acts as the windows' correlation, modulated to that band, l hops late."""
    layout = s.layout
    frame, hop, taps = layout.frame_samples, layout.hop_samples, int(s.state["tail_hops"])
    w = s.taps.values.read("weight").reshape(layout.mics, layout.groups, layout.speakers, -1, WIDTH)
    w = w.transpose(0, 2, 3, 1, 4)[:, :, :taps].reshape(layout.mics, layout.speakers, taps, -1)
    lag = np.arange(1 - frame, frame)
    carriers = np.fft.ifft(w[..., : frame // 2], frame)[..., lag % frame]
    carriers = carriers * np.exp(1j * np.pi * lag / frame)
    windows = np.correlate(s.bank.synthesis.read(), s.bank.analysis.read(), "full")
    pulses = 2 * carriers.real * windows / hop
    path = np.zeros((layout.mics, layout.speakers, taps * hop + lag.size))
    for tap in range(taps):
        path[..., tap * hop : tap * hop + lag.size] += pulses[..., tap, :]
    return path[..., frame - 1 : frame - 1 + taps * hop]
