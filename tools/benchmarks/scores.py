"""Scores of one cleaned clip."""

from functools import cache
from typing import Any

import numpy as np
from scipy import signal

from tools.benchmarks.data import RATE_HZ, Clip
from tools.benchmarks.peers import Audio

AECMOS_TALK_TYPES = {"far": "st", "double": "dt", "near": "nst"}
# Keeps the ratio finite when a system puts out digital silence.
SILENT_ENERGY = 1e-20


def removed_db(mic: Audio, clean: Audio) -> float:
    """Microphone energy over output energy."""
    before, after = (np.square(x, dtype=np.float64).sum() + SILENT_ENERGY for x in (mic, clean))
    return float(10 * np.log10(before / after))


def lost_db(voice: Audio, clean: Audio) -> float:
    """How much of the voice is missing. Spectra are compared by size, so phase does not count."""
    said, kept = (np.abs(signal.stft(x, nperseg=512)[2]) for x in (voice, clean))
    return float(-20 * np.log10(np.sum(np.minimum(said, kept) * said) / np.sum(said**2)))


def aecmos(clip: Clip, clean: Audio) -> tuple[float, float]:
    """Predicted ratings of echo and of other damage, 1 to 5, from `score_from_s` on."""
    model = _aecmos_model()
    start = round(clip.score_from_s * RATE_HZ)
    # The model reads no more than `max_len` seconds, and logs a warning from that length on.
    span = slice(start, start + model.max_len * RATE_HZ - 1)
    signals = {"lpb": clip.far, "mic": clip.mic, "enh": clean}
    sample = {key: np.clip(x[span], -1, 1) for key, x in signals.items()}
    result = model(sample, AECMOS_TALK_TYPES[clip.talk])
    return result["echo_mos"], result["deg_mos"]


def stoi(voice: Audio, clean: Audio) -> float:
    import pystoi

    return float(pystoi.stoi(voice, clean, RATE_HZ))


def pesq(voice: Audio, clean: Audio) -> float:
    from pesq import pesq as score

    return float(score(RATE_HZ, voice, clean, "wb"))


@cache
def _aecmos_model() -> Any:
    import onnxruntime
    from speechmos.aecmos import AECMOS

    model = AECMOS("aecmos_16kHz")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    model.ort_session = onnxruntime.InferenceSession(model.model_path, options)
    return model
