"""The loop from standard input to standard output."""

import logging
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import DuplexCanceller, EchoCanceller
from echo_ddsaf.canceller._advice import Advisor, Remedies
from echo_ddsaf.live._raw._far_pipe import FarPipe
from echo_ddsaf.live._raw._pcm import READ_BYTES, Pcm
from echo_ddsaf.live._samples import Channels, to_float

_INPUT, _OUTPUT = 0, 1
_REMEDIES = Remedies(
    no_playback="",  # a satellite may be silent for days, so this is never said
    no_echo="check --mic-channel and --far-channel, or raise --max-delay-ms",
    lookahead="--lookahead-ms {}",
)


def clean_stream(
    pcm: Pcm, rate: int, channels: Channels, pipe: FarPipe | None, settings: Settings
) -> None:
    """Each read is answered at once. At the end of the input the canceller's latency follows."""
    if pipe is None:
        canceller = EchoCanceller(rate, **asdict(settings))
        _pump(pcm, channels, canceller, canceller.process, settings)
        return
    duplex = DuplexCanceller(rate, **asdict(settings))
    logging.getLogger("echo_ddsaf").disabled = True  # its advice names no flags

    def capture(*, mic: NDArray[Any], far: object) -> NDArray[Any]:
        pipe.drain(duplex)
        return duplex.capture(mic)

    with pipe.feeding(duplex):
        _pump(pcm, channels, duplex, capture, settings)


def _pump(
    pcm: Pcm,
    channels: Channels,
    canceller: EchoCanceller | DuplexCanceller,
    clean: Callable[..., NDArray[Any]],
    settings: Settings,
) -> None:
    advisor = Advisor(canceller.sample_rate, _REMEDIES, lookahead_ms=settings.lookahead_ms)
    has_begun = False
    while data := os.read(_INPUT, READ_BYTES):
        if not len(frames := pcm.decode(data)):
            continue
        has_begun = True
        mic = frames.take(channels.mic, axis=1)
        far = frames.take(channels.far, axis=1) if channels.far else np.zeros_like(mic[:, :1])
        _write(pcm.encode(clean(mic=mic, far=far)))
        for message in advisor.listen(mic=to_float(mic), far=to_float(far), stats=canceller.stats):
            if message != advisor.current.get("no_playback"):
                warnings.warn(message, stacklevel=2)
    if has_begun:
        _write(pcm.encode(canceller.flush()))


def _write(data: bytes) -> None:
    while data:
        data = data[os.write(_OUTPUT, data) :]
