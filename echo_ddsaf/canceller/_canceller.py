"""The one object that cancels echo."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf._kernels import Pinned, bind, restore, snapshot, source_version
from echo_ddsaf._settings import (
    DEFAULT_MAX_DELAY_MS,
    MAX_FAR_CHANNELS,
    MAX_MIC_CHANNELS,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    Echo,
    Engine,
    Settings,
    check_range,
)
from echo_ddsaf.canceller import _fullband_loop, _subband_loop
from echo_ddsaf.canceller._alignment import delayed, inherit
from echo_ddsaf.canceller._blocks import FLOAT32, channels_of, from_floats, to_floats
from echo_ddsaf.canceller._engines import fullband_response, subband_response
from echo_ddsaf.canceller._fullband_loop import FullbandStream
from echo_ddsaf.canceller._layout import make_layout
from echo_ddsaf.canceller._meter import FILTER_FIGURES, read_stats
from echo_ddsaf.canceller._stats import Stats
from echo_ddsaf.canceller._subband_loop import SubbandStream
from echo_ddsaf.canceller._suppressor import start_from


class EchoCanceller:
    """Removes the far end's echo from a microphone stream, block by block.

    It finds the delay and the clock drift by itself. Use an instance from one thread at a time;
    `stats` alone may be read from any thread. Instances share nothing that changes, and they
    release the GIL while they work. Construct it before the audio starts: that loads the compiled
    kernels, or compiles them on the very first run.

    Parameters
    ----------
    sample_rate
        Of both inputs, from 8000 to 96000 Hz.
    engine
        "subband" for real use. "fullband" adds no latency, and "paper" is Algorithm 1 unchanged.
    suppress
        Whether to remove the echo that the filter leaves. By default it is on for "subband", the
        only engine with a suppressor. True with another engine gives a warning.
    tail_ms
        How much of the room's response the filter models, from 16 to 1000 ms. By default
        "subband" follows the room, from 160 to 512 ms, and the others use 112 ms.
    max_delay_ms
        The longest delay from far end to microphone to search for, up to 5000 ms.
    lookahead_ms
        Delays the microphone by up to 500 ms, for a reference that arrives after its own echo.
        `stats.reference_late_ms` says when that is needed. It adds to the latency.
    denoise
        Whether to remove noise as well as echo, whether or not anything plays. It adds no latency,
        and needs the suppressor.
    echo
        What you know before any echo has been heard. "unlikely" leaves a headset user's first words
        alone, and "likely" lets nothing pass until the echo is found, for up to 5 s of playback.
    max_reduction_db
        The most that the suppressor or the denoiser may take from any band, from 0 to 120 dB. The
        filter's own subtraction is not limited.
    high_pass
        Whether to remove offset and rumble below 55 Hz.

    Examples
    --------
    >>> aec = EchoCanceller(sample_rate=16000)
    >>> far = 0.1 * np.random.default_rng(0).standard_normal(48000)
    >>> clean = aec.process(mic=0.5 * np.roll(far, 1600), far=far)
    >>> round(aec.stats.delay_ms), aec.stats.converged
    (100, True)
    """

    _channels: tuple[int, int] | None  # microphones and loudspeakers, from the first block on
    _frame_shape: tuple[int, ...]  # of the last block, like the next
    _dtype: np.dtype[Any]
    _is_plain: bool  # the last block was mono, flat float32
    _stream: SubbandStream | FullbandStream

    def __init__(
        self,
        sample_rate: int = 16_000,
        *,
        engine: Engine = "subband",
        suppress: bool | None = None,
        tail_ms: float | None = None,
        max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
        lookahead_ms: float = 0.0,
        denoise: bool = False,
        echo: Echo = "unknown",
        max_reduction_db: float | None = None,
        high_pass: bool = True,
    ) -> None:
        check_range("sample_rate", sample_rate, MIN_RATE_HZ, MAX_RATE_HZ)
        if sample_rate != int(sample_rate):
            raise SettingError(f"sample_rate is {sample_rate}; use a whole number of hertz")
        self._rate_hz = int(sample_rate)
        self._settings = Settings(
            engine,
            suppress,
            tail_ms,
            max_delay_ms,
            lookahead_ms,
            denoise,
            echo,
            max_reduction_db,
            high_pass,
        )
        if suppress and engine != "subband":
            warnings.warn(
                f"the {engine} engine has no suppressor; use engine='subband' or drop suppress",
                stacklevel=2,
            )
        self.reset()

    @property
    def sample_rate(self) -> int:
        return self._rate_hz

    @property
    def latency_samples(self) -> int:
        """The output lags the microphone by exactly this much: at most 20 ms and the look-ahead."""
        is_subband = self._settings.engine == "subband"
        layout = self._stream.engine.layout
        return layout.lookahead_samples + (layout.frame_samples if is_subband else 0)

    @property
    def stats(self) -> Stats:
        stream = self._stream
        return read_stats(stream.meter, stream.alignment, stream.history)

    def process(self, *, mic: NDArray[Any], far: NDArray[Any]) -> NDArray[Any]:
        """Clean one block. The result does not depend on how the stream is cut into blocks.

        Parameters
        ----------
        mic, far
            What was recorded and what was played meanwhile, silences included: the same number
            of frames, even none, shaped (frames,) or (frames, channels), as float32, float64 or
            int16. The first call fixes the channel counts: up to 8 microphones and 2
            loudspeakers. NaN and infinite samples count as zero.

        Returns
        -------
        A new array of `mic`'s shape and dtype, `latency_samples` late. int16 saturates.
        """
        # The usual block skips every conversion, because Python's share of a call holds the GIL.
        if (
            self._is_plain
            and type(mic) is type(far) is np.ndarray
            and mic.dtype is far.dtype is FLOAT32
            and mic.strides == far.strides == (4,)
            and mic.size == far.size
        ):
            clean = np.empty(mic.size, FLOAT32)
            self._run(mic, far, clean)
            return clean

        channels = (
            channels_of("mic", mic, MAX_MIC_CHANNELS),
            channels_of("far", far, MAX_FAR_CHANNELS),
        )
        if len(mic) != len(far):
            raise SettingError(
                f"mic has {len(mic)} frames and far has {len(far)}; "
                "pass equal lengths, with zeros where nothing was played"
            )
        if self._channels is None:
            if channels != (1, 1):
                self._open(*channels)
            self._channels = channels
        elif channels != self._channels:
            raise SettingError(
                f"mic and far have {channels} channels, but the stream began with "
                f"{self._channels}; keep the counts, or call reset() first"
            )
        self._frame_shape, self._dtype = mic.shape[1:], mic.dtype
        self._is_plain = channels == (1, 1) and mic.ndim == 1 and mic.dtype is FLOAT32
        clean = np.empty(mic.size, FLOAT32)
        self._run(to_floats(mic), to_floats(far), clean)
        return from_floats(clean, mic.shape, mic.dtype)

    def flush(self) -> NDArray[Any]:
        """The last `latency_samples` frames, in the last block's form, by feeding in silence."""
        if self._channels is None:
            return np.zeros(self.latency_samples, FLOAT32)
        return self.process(
            mic=np.zeros((self.latency_samples, *self._frame_shape), self._dtype),
            far=np.zeros((self.latency_samples, self._channels[1]), FLOAT32),
        )

    def reset(self) -> None:
        """Forget everything, the channel counts too. This allocates: keep it out of a callback."""
        self._channels, self._frame_shape, self._dtype = None, (), FLOAT32
        self._is_plain = False
        self._open(1, 1)

    def echo_path(self) -> NDArray[np.float64]:
        """The learned impulse response, (microphones, loudspeakers, samples), delay included."""
        stream = self._stream
        if isinstance(stream, SubbandStream):
            response = subband_response(stream.engine)
        else:
            response = fullband_response(stream.engine)
        return delayed(response, float(stream.alignment.placement.state["position"]))

    def __getstate__(self) -> dict[str, Any]:
        """For `copy` and `pickle`: the state's values, since the compiled call holds addresses."""
        return {
            "settings": {"sample_rate": self._rate_hz, **asdict(self._settings)},
            "block": (self._channels, self._frame_shape, self._dtype),
            "version": source_version(),
            "stream": snapshot(self._stream),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = dict(state["settings"])
        self._rate_hz, self._settings = settings.pop("sample_rate"), Settings(**settings)
        self._channels, self._frame_shape, self._dtype = state["block"]
        self._is_plain = False
        self._open(*(self._channels or (1, 1)))
        if state["version"] == source_version():
            restore(self._stream, state["stream"])
        else:
            warnings.warn(
                "this canceller was pickled by another version of echo-ddsaf; "
                "it keeps its settings and learns the echo again",
                stacklevel=2,
            )

    def _open(self, mics: int, speakers: int) -> None:
        settings = self._settings
        layout = make_layout(self._rate_hz, settings, mics, speakers)
        run: Callable[..., None]
        if settings.engine == "subband":
            suppress = settings.suppress is None or bool(settings.suppress)
            self._stream = _subband_loop.make_stream(layout, suppress, bool(settings.denoise))
            run = _subband_loop.run
        else:
            is_paper = settings.engine == "paper"
            self._stream, run = _fullband_loop.make_stream(layout, is_paper), _fullband_loop.run
        self._pinned = Pinned(self._stream)
        self._run = bind(run, self._pinned, np.float32, np.float32, np.float32)

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        """Go back to the stream's first sample, and keep the path, delay, drift and noise floor.

        Input within the block is a run-up. It may be synthetic, so its noise does not count.
        """
        old = self._stream
        self._open(old.engine.layout.mics, old.engine.layout.speakers)
        new = self._stream
        if old.alignment.status["found"]:
            restore(new.engine.taps, snapshot(old.engine.taps))
            if isinstance(old, SubbandStream) and isinstance(new, SubbandStream):
                for name in ("tail_hops", "path_hops"):
                    new.engine.state[name] = old.engine.state[name]
            for name in (*FILTER_FIGURES, "tail_hops"):
                new.meter.health[name] = old.meter.health[name]
            inherit(new.alignment, old.alignment, int(old.history.state["samples"]))
        yield
        if isinstance(old, SubbandStream) and isinstance(new, SubbandStream):
            start_from(new.suppressor.noise, old.suppressor.noise)
