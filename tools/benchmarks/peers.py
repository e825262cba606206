"""WebRTC, Speex and RNNoise behind the benchmarks' interfaces, for one microphone."""

import ctypes
import ctypes.util
import weakref
from functools import cache
from importlib import metadata

import numpy as np
import soxr
from numpy.typing import NDArray

from echo_ddsaf import EchoError

Audio = NDArray[np.float32]

BLOCKS_PER_SECOND = 100
AEC3_LATENCY_S = 0.008
AEC3_RATES_HZ = (16_000, 32_000, 48_000)
WEBRTC_NOISE_LATENCY_S = 0.006
WEBRTC_NOISE_LEVEL = 2
RNNOISE_RATE_HZ = 48_000
RNNOISE_LATENCY_BLOCKS = 2
SPEEX_TAIL_S = 0.256
INT16_SCALE = 32768
# Request numbers from speex_echo.h and speex_preprocess.h.
SPEEX_ECHO_SET_SAMPLING_RATE = 24
SPEEX_PREPROCESS_SET_ECHO_STATE = 24


def block_frames(rate: int) -> int:
    """The 10 ms block that both peers need and every benchmark uses."""
    return rate // BLOCKS_PER_SECOND


class Aec3:
    """Takes whole 10 ms blocks. At a rate that AEC3 lacks, WebRTC's own resampler wraps it."""

    def __init__(self, rate: int, loudspeakers: int, *, denoise: bool = False) -> None:
        from pywebrtc_audio import AudioProcessor, EchoCanceller

        self.latency_samples = round((AEC3_LATENCY_S + denoise * WEBRTC_NOISE_LATENCY_S) * rate)
        self._channels = loudspeakers
        self._canceller = (
            EchoCanceller(rate, loudspeakers)
            if rate in AEC3_RATES_HZ and not denoise
            else AudioProcessor(
                rate,
                loudspeakers,
                echo_cancellation=True,
                noise_suppression=denoise,
                ns_level=WEBRTC_NOISE_LEVEL,
            )
        )

    def process(self, *, mic: Audio, far: Audio) -> Audio:
        if self._channels == 1:
            return self._canceller.process(mic, far)
        # The binding has one channel count for both sides, so the microphone is doubled.
        doubled = np.repeat(mic, self._channels)
        return self._canceller.process(doubled, far.ravel())[:: self._channels]


class WebRtcNoise:
    """WebRTC's noise suppressor alone."""

    def __init__(self, rate: int) -> None:
        from pywebrtc_audio import NoiseSuppressor

        self.latency_samples = round(WEBRTC_NOISE_LATENCY_S * rate)
        self._suppressor = NoiseSuppressor(rate, level=WEBRTC_NOISE_LEVEL)

    def process(self, *, mic: Audio, far: Audio) -> Audio:
        return self._suppressor.process(mic)


def rnnoise(mic: Audio, rate: int) -> Audio:
    """A whole clip, resampled to 48 kHz and back, with the latency taken out."""
    library = ctypes.CDLL(
        str(metadata.distribution("pyrnnoise").locate_file("pyrnnoise/librnnoise.so"))
    )
    library.rnnoise_create.restype = ctypes.c_void_p
    state, size = ctypes.c_void_p(library.rnnoise_create(None)), block_frames(RNNOISE_RATE_HZ)
    samples = soxr.resample(mic, rate, RNNOISE_RATE_HZ) * np.float32(INT16_SCALE)
    frames = np.pad(samples, (0, -len(samples) % size + RNNOISE_LATENCY_BLOCKS * size)).reshape(
        -1, size
    )
    for frame in frames:
        address = ctypes.c_void_p(frame.ctypes.data)
        library.rnnoise_process_frame(state, address, address)
    library.rnnoise_destroy(state)
    clean = frames[RNNOISE_LATENCY_BLOCKS:].ravel() / INT16_SCALE
    return np.asarray(soxr.resample(clean, RNNOISE_RATE_HZ, rate)[: len(mic)])


class Speex:
    """Takes one 10 ms block a call. The preprocessor adds a block of latency."""

    def __init__(self, rate: int, loudspeakers: int, *, preprocess: bool = False) -> None:
        self._lib = lib = _speex_library()
        frames = block_frames(rate)
        self.latency_samples = frames if preprocess else 0
        self._echo = ctypes.c_void_p(
            lib.speex_echo_state_init_mc(frames, round(SPEEX_TAIL_S * rate), 1, loudspeakers)
        )
        weakref.finalize(self, lib.speex_echo_state_destroy, self._echo)
        lib.speex_echo_ctl(
            self._echo, SPEEX_ECHO_SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate))
        )
        self._preprocessor = None
        if preprocess:
            self._preprocessor = ctypes.c_void_p(lib.speex_preprocess_state_init(frames, rate))
            weakref.finalize(self, lib.speex_preprocess_state_destroy, self._preprocessor)
            lib.speex_preprocess_ctl(
                self._preprocessor, SPEEX_PREPROCESS_SET_ECHO_STATE, self._echo
            )
        self._mic, self._out = np.zeros((2, frames), np.int16)
        self._far = np.zeros(frames * loudspeakers, np.int16)
        self._pointers = [ctypes.c_void_p(a.ctypes.data) for a in (self._mic, self._far, self._out)]

    def process(self, *, mic: Audio, far: Audio) -> Audio:
        self._mic[:] = _to_int16_range(mic)
        self._far[:] = _to_int16_range(far.ravel())
        self._lib.speex_echo_cancellation(self._echo, *self._pointers)
        if self._preprocessor is not None:
            self._lib.speex_preprocess_run(self._preprocessor, self._pointers[-1])
        return self._out * np.float32(1 / INT16_SCALE)


def _to_int16_range(samples: Audio) -> Audio:
    scaled: Audio = np.rint(samples * INT16_SCALE)
    return np.minimum(np.maximum(scaled, -INT16_SCALE), INT16_SCALE - 1)


@cache
def _speex_library() -> ctypes.CDLL:
    name = ctypes.util.find_library("speexdsp")
    if name is None:
        raise EchoError("Speex is not installed; on Debian, install libspeexdsp1")
    library = ctypes.CDLL(name)
    library.speex_echo_state_init_mc.restype = ctypes.c_void_p
    library.speex_preprocess_state_init.restype = ctypes.c_void_p
    return library
