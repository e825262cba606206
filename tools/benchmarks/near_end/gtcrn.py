"""GTCRN (Rong et al., MIT licence), a small streaming denoiser for 16 kHz.

It is a peer in the benchmark and a teacher in training. Its file is DATA/peers/gtcrn.onnx.
"""

from pathlib import Path

import numpy as np
from scipy import signal

from tools.benchmarks.data import RATE_HZ, files_in
from tools.benchmarks.peers import Audio

_FRAME_SAMPLES = 512


def model_file(data: Path) -> Path:
    return files_in(data / "peers", "gtcrn.onnx")[0]


class Gtcrn:
    def __init__(self, data: Path) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(model_file(data), options)
        window = np.sqrt(signal.get_window("hann", _FRAME_SAMPLES))
        self._stft = signal.ShortTimeFFT(window, _FRAME_SAMPLES // 2, RATE_HZ, phase_shift=None)

    def __call__(self, noisy: Audio) -> Audio:
        """A whole clip from a fresh state, with the latency taken out."""
        inputs = self._session.get_inputs()
        names = [x.name for x in inputs]
        states = [np.zeros(x.shape, np.float32) for x in inputs[1:]]
        spectra = np.ascontiguousarray(self._stft.stft(noisy).T, np.complex64)
        for frame in spectra.view(np.float32).reshape(len(spectra), *inputs[0].shape):
            given = dict(zip(names, [frame, *states], strict=True))
            frame[:], *states = self._session.run(None, given)
        return np.asarray(self._stft.istft(spectra.T, k1=len(noisy)), np.float32)
