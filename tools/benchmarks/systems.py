"""The cancellers under test, each as a function `(mic, far, rate) -> clean`.

`mic` is `(frames,)` and `far` is `(frames,)` or `(frames, loudspeakers)`, both float32.
`clean` has the microphone's length and timing.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

import echo_ddsaf
from tools.benchmarks.peers import Aec3, Audio, Speex, block_frames


class Stream(Protocol):
    @property
    def latency_samples(self) -> int: ...

    def process(self, *, mic: Audio, far: Audio) -> Audio: ...


System = Callable[[Audio, Audio, int], Audio]
OpenStream = Callable[[int, int], Stream]  # (rate, loudspeakers)


def ours(**settings: Any) -> OpenStream:
    """`EchoCanceller` with these keyword arguments."""
    return lambda rate, _: echo_ddsaf.EchoCanceller(rate, **settings)


def blocks(mic: Audio, far: Audio, rate: int) -> Iterator[tuple[Audio, Audio]]:
    """Every whole 10 ms block of the pair."""
    size = block_frames(rate)
    for end in range(size, len(mic) + 1, size):
        yield mic[end - size : end], far[end - size : end]


def streamed(open_stream: OpenStream) -> System:
    """A fresh canceller for each clip, fed 10 ms blocks, with its latency taken out."""

    def run(mic: Audio, far: Audio, rate: int) -> Audio:
        stream = open_stream(rate, 1 if far.ndim == 1 else far.shape[1])
        latency = stream.latency_samples
        mic_in, far_in = (
            np.concatenate([x, np.zeros((latency + block_frames(rate), *x.shape[1:]), x.dtype)])
            for x in (mic, far)
        )
        clean = [stream.process(mic=m, far=f) for m, f in blocks(mic_in, far_in, rate)]
        return np.concatenate(clean)[latency : latency + len(mic)]

    return run


def whole_file(mic: Audio, far: Audio, rate: int, *, causal: bool = False) -> Audio:
    """The file mode. Unless `causal`, it looks ahead, which no stream can."""
    from echo_ddsaf.offline import cancel_arrays

    with warnings.catch_warnings(action="ignore"):  # it rightly finds no echo in some clips
        return cancel_arrays(mic=mic, far=far, sample_rate=rate, causal=causal)


STREAMS: dict[str, OpenStream] = {
    "speex": Speex,
    "speex-pre": partial(Speex, preprocess=True),
    "aec3": Aec3,
    "aec3-ns": partial(Aec3, denoise=True),
    "paper": ours(engine="paper"),
    "fullband": ours(engine="fullband"),
    "linear": ours(suppress=False),
    "default": ours(),
    "denoise": ours(denoise=True),
}

SYSTEMS: dict[str, System] = {
    "untouched": lambda mic, far, rate: mic,
    **{name: streamed(open_stream) for name, open_stream in STREAMS.items()},
    "file": whole_file,
    "file-causal": partial(whole_file, causal=True),
}
