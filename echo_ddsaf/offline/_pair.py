"""A microphone and a far end in the form that a canceller takes, and the choices made for them."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import (
    MAX_FAR_CHANNELS,
    MAX_MIC_CHANNELS,
    MAX_RATE_HZ,
    Settings,
    check_range,
)
from echo_ddsaf.offline._spectra import Narrow
from echo_ddsaf.offline._streams import (
    Block,
    Progress,
    Signal,
    delayed,
    finite,
    limited,
    reporting,
    resampled,
)

MIN_FAR_RATE_HZ = 4_000  # a slower far end lacks most of what is heard of it
MAX_OFFSET_MS = 86_400_000  # a day
_NEW_SOUND_SHARE = 1e-5  # 50 dB down: dither in a dead channel, or rounding between two copies
_CODING_SHARE = 1e-4  # 40 dB down: a lossy codec may code two equal channels apart

# The stereo downmix of ITU-R BS.775: each loudspeaker's gain into the left and the right.
_HALF = 0.5**0.5
_FOLD = {
    **dict.fromkeys(("FL", "FLC"), (1, 0)),
    **dict.fromkeys(("FR", "FRC"), (0, 1)),
    **dict.fromkeys(("BL", "SL", "TFL", "TBL"), (_HALF, 0)),
    **dict.fromkeys(("BR", "SR", "TFR", "TBR"), (0, _HALF)),
    "FC": (_HALF, _HALF),
    "BC": (0.5, 0.5),
    "LFE": (0, 0),
}
_USUAL_POSITIONS = {
    6: ("FL", "FR", "FC", "LFE", "BL", "BR"),
    8: ("FL", "FR", "FC", "LFE", "BL", "BR", "SL", "SR"),
}


@dataclass(frozen=True)
class Options:
    settings: Settings
    causal: bool = False
    offset_ms: float | None = None

    def __post_init__(self) -> None:
        if self.offset_ms is not None:
            check_range("offset_ms", self.offset_ms, -MAX_OFFSET_MS, MAX_OFFSET_MS)


@dataclass(frozen=True)
class Track:
    """A microphone that has been read through."""

    signal: Signal  # at a rate that the canceller takes; one channel if all are the same
    frames: int  # of `signal`
    narrow: Narrow
    recorded_frames: int  # at its own rate

    @property
    def rate(self) -> int:
        return self.signal.rate


@dataclass(frozen=True)
class Pair:
    mic: Signal  # a track's
    far: Signal  # with at most two channels
    frames: int  # of `mic`
    narrow_mic: Narrow
    narrow_far: Narrow

    @property
    def rate(self) -> int:
        return self.mic.rate


class _Survey:
    """One reading of a signal gives its narrow form, its length and its channels' products."""

    def __init__(self, signal: Signal, progress: Progress) -> None:
        self.frames = 0
        self.products = np.zeros((signal.channels, signal.channels))
        blocks = reporting(signal.blocks(), signal.stated_frames, progress, len)
        self.narrow = Narrow(replace(signal, blocks=lambda: map(self._note, blocks)))

    def _note(self, block: Block) -> Block:
        self.frames += len(block)
        if block.shape[1] > 1:
            samples = finite(block).astype(np.float64)
            self.products += samples.T @ samples
        return block


@contextmanager
def open_track(mic: Signal, *, causal: bool, progress: Progress) -> Iterator[Track]:
    if mic.channels > MAX_MIC_CHANNELS:
        raise SettingError(
            f"{mic.name} has {mic.channels} channels, and at most {MAX_MIC_CHANNELS} microphones"
            " are cleaned at once; choose one with --mic-channel"
        )
    heard = _Survey(mic, progress)
    with closing(heard.narrow):
        if not causal and is_one_sound(heard.products):
            mic = mic.pick([0])
        yield Track(*_slowed(mic, heard.frames), heard.narrow, heard.frames)


@contextmanager
def open_pair(mic: Track, far: Signal, *, causal: bool, progress: Progress) -> Iterator[Pair]:
    """Read the far end through. Unless `causal`, channels that add nothing are left out."""
    with ExitStack() as stack:
        played = _Survey(far, progress)
        stack.enter_context(closing(played.narrow))
        distinct = list(range(far.channels)) if causal else _distinct_channels(played.products)
        if len(distinct) <= MAX_FAR_CHANNELS:
            far = far.pick(distinct)
        else:
            far = _folded(far)
            played = _Survey(far, lambda _: progress(1))
            stack.enter_context(closing(played.narrow))
        yield Pair(mic.signal, far, mic.frames, mic.narrow, played.narrow)


def _distinct_channels(products: Block) -> list[int]:
    """Channels that are neither silent nor a mix of the others; one too many ends the count."""
    least_power = _NEW_SOUND_SHARE * products.diagonal().max()
    chosen: list[int] = []
    while len(chosen) <= MAX_FAR_CHANNELS and products.diagonal().max() > least_power:
        loudest = int(products.diagonal().argmax())
        chosen.append(loudest)
        # What is left of each channel once the loudest is projected out.
        products = (
            products - np.outer(products[loudest], products[loudest]) / products[loudest, loudest]
        )
    return sorted(chosen) or [0]


def is_one_sound(products: Block) -> bool:
    """Whether all channels are the same, as a screen recorder makes of a mono microphone."""
    differences = products.diagonal() + products[0, 0] - 2 * products[0]
    return bool(np.all(differences <= _CODING_SHARE * products[0, 0]))


def _folded(far: Signal) -> Signal:
    """Surround sound as a stereo player plays it."""
    positions = far.positions or _USUAL_POSITIONS.get(far.channels, ())
    if not positions or not set(positions) <= set(_FOLD):
        raise SettingError(
            f"{far.name} has more than {MAX_FAR_CHANNELS} channels in use, and no known surround"
            " layout to fold them down by; choose one with --far-channel"
        )
    gains = np.array([_FOLD[position] for position in positions], np.float32)
    return replace(
        far, channels=2, positions=(), blocks=lambda: (finite(b) @ gains for b in far.blocks())
    )


def _slowed(mic: Signal, frames: int) -> tuple[Signal, int]:
    """A microphone that is too fast for the canceller, at a whole fraction of its rate."""
    if mic.rate <= MAX_RATE_HZ:
        return mic, frames
    rate = mic.rate // -(-mic.rate // MAX_RATE_HZ)
    frames = -(-frames * rate // mic.rate)

    def blocks() -> Iterator[Block]:
        return limited(delayed(resampled(mic, rate), 0, mic.channels), frames)

    return replace(mic, rate=rate, blocks=blocks), frames


def warn_of(pair: Pair, message: str) -> None:
    warnings.warn(f"{pair.mic.name}: {message}", stacklevel=2)
