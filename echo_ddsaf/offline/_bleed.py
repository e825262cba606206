"""Tracks that hold one another's talkers: a table of microphones, or both ends of a call.

A fit removes whatever it can predict from its reference, so a reference must hold its own talker
alone. Each track is first muted wherever another's talker explains it, which is judged by level
and so survives drift, movement and codecs. The muted tracks then serve to clean the whole ones,
and those are the references.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from echo_ddsaf._settings import Settings
from echo_ddsaf.offline._fit import Reference, Step, refitted
from echo_ddsaf.offline._pair import Track
from echo_ddsaf.offline._search import Path
from echo_ddsaf.offline._spectra import (
    BAND_STARTS,
    HOP,
    HOP_S,
    SEARCH_RATE_HZ,
    Narrow,
    Spectra,
    Tape,
    power_of,
)
from echo_ddsaf.offline._streams import (
    Block,
    Progress,
    Signal,
    block_frames,
    finite,
    limited,
    part_of,
    recut,
    resampled,
)

_DECAY_DB = 1.5  # for each hop: a room that rings for 0.6 s
_RINGING_HOPS = 40
_EARLY_HOPS = 1  # a path's lag is that of its strongest reflection, not always of its first
_CONTEXT_HOPS = _RINGING_HOPS + _EARLY_HOPS
_MAX_MARGIN = 4.0  # 6 dB: what stands further over a predicted bleed is another sound
_LEAST_WEIGHT = 0.1  # of a band in which the two directions are equally loud
# A side's own talker is talking if this share of its sound is more than bleed.
_OWN_SHARE, _GUEST_SHARE = 0.25, 0.2
_OWN_HOPS = 7  # a voice lasts 60 ms; a room's response strays from its mean gain more briefly
_PIECE_HOPS = 128  # 2 s, in which a lag counts as constant
_UNHEARD_DB = -30.0  # a path that the search did not find, against the one the other way
_GAIN_MARGIN = 4.0  # a fitted path is not expected to pass the found one's loudest band by more
_MUTING_SHARE = 0.1  # of the time
_BAND_OF_BIN = np.maximum(np.searchsorted(BAND_STARTS, np.arange(HOP + 1), "right") - 1, 0)
_TINY = 1e-30

# For (listener, talker), by their numbers: the talker's way from its own track to the listener's.
Links = Mapping[tuple[int, int], Path]
# Takes spectra `(hops, channels, bins)`, the hops' times and the bins' frequencies.
Change = Callable[[Spectra, NDArray[np.float64], NDArray[np.float64]], Spectra]


class Voices:
    """Each talker's own voice, as far as it has been set apart. Close it after use."""

    def __init__(self, tracks: Sequence[Track], links: Links) -> None:
        self._tracks, self._links = tracks, links
        self._tapes: dict[int, tuple[dict[int, Tape], Narrow]] = {}  # a tape for each rate

    def separate(self, settings: Settings, progress: Progress) -> None:
        """Mute every talker's track, and then clean each in turn with the best so far."""
        talkers = sorted({talker for _, talker in self._links})
        for done, talker in enumerate(talkers, 1):
            self._keep(talker, self._muted(talker))
            progress(_MUTING_SHARE * done / len(talkers))
        settings = replace(settings, suppress=False, denoise=False)
        edges = np.linspace(_MUTING_SHARE, 1, len(talkers) + 1)
        for k, talker in enumerate(talkers):
            if references := self.references(talker):
                track, share = self._tracks[talker], part_of(progress, *edges[k : k + 2])
                heard = map(
                    Step, recut(map(finite, track.signal.blocks()), block_frames(track.rate))
                )
                steps = refitted(
                    heard, track.narrow, track.rate, track.frames, references, settings, share
                )
                self._keep(talker, (step.linear for step in steps if step.linear is not None))

    def references(self, listener: int) -> list[Reference]:
        """The voices that this track hears."""
        track, references = self._tracks[listener], []
        for (heard_by, talker), path in self._links.items():
            if heard_by == listener:
                tapes, narrow = self._tapes[talker]
                lags_s = path.by_segment(track.narrow.segments)
                max_gain = _GAIN_MARGIN * float(_gains(path).max())
                references.append(Reference(tapes[track.rate], narrow, lags_s, max_gain))
        return references

    def _muted(self, talker: int) -> Iterator[Block]:
        track, pairs = self._tracks[talker], []
        for (heard_by, other), path in self._links.items():
            if heard_by == talker:
                copy = path.reversed()
                echo = self._links.get((other, talker)) or copy.louder(_UNHEARD_DB)
                pairs.append(_Pair(self._tracks[other].narrow, track.narrow, echo, copy))

        def mute(
            spectra: Spectra, times_s: NDArray[np.float64], hz: NDArray[np.float64]
        ) -> Spectra:
            for pair in pairs:
                spectra = spectra * _sampled(pair.far_gains, times_s, hz)
            return spectra

        blocks = _changed(track.signal.blocks(), track.rate, track.signal.channels, mute)
        return limited(blocks, track.frames)

    def _keep(self, talker: int, blocks: Iterable[Block]) -> None:
        signal = self._tracks[talker].signal
        with ExitStack() as stack:
            own = stack.enter_context(closing(Tape(blocks, signal.channels)))
            voice: Signal = replace(signal, blocks=own.blocks)
            tapes = {signal.rate: own}
            for rate in {track.rate for track in self._tracks} - {signal.rate}:
                tapes[rate] = stack.enter_context(
                    closing(Tape(resampled(voice, rate), own.channels))
                )
            narrow = Narrow(voice)
            stack.pop_all()
        self._drop(talker)
        self._tapes[talker] = tapes, narrow

    def _drop(self, talker: int) -> None:
        if talker in self._tapes:
            tapes, narrow = self._tapes.pop(talker)
            for each in (*tapes.values(), narrow.tape):
                each.close()

    def close(self) -> None:
        for talker in list(self._tapes):
            self._drop(talker)


@dataclass(frozen=True)
class _Pair:
    """Two tracks that hear each other. `far` is the one to be muted."""

    mic: Narrow
    far: Narrow
    echo: Path
    own_voice: Path

    def far_gains(self, start: int, hops: int) -> Block:
        """From sample `start` of the far end: 0 where it is the microphone's voice, else 1."""
        mic_start = start + self._lag(self.own_voice, start, from_far=True) - _RINGING_HOPS * HOP
        heard, echo = self._heard_and_echo(mic_start, hops + _CONTEXT_HOPS)
        copy = _ringing(heard * self._user_talks(heard, echo)) / _gains(self.own_voice)
        played = power_of(self.far.spectra(start, hops))
        guest_talks = self._share_beyond(played, copy) > _GUEST_SHARE
        return np.asarray(guest_talks & (played > self._margin * copy), np.float32)

    def _heard_and_echo(self, start: int, hops: int) -> tuple[Block, Block]:
        """The microphone's power, and the most of it that the far end's echo should be."""
        far_start = start - self._lag(self.echo, start) - _RINGING_HOPS * HOP
        played = power_of(self.far.spectra(far_start, hops + _CONTEXT_HOPS))
        return power_of(self.mic.spectra(start, hops)), _gains(self.echo) * _ringing(played)

    def _user_talks(self, heard: Block, echo: Block) -> NDArray[np.bool_]:
        share = ndimage.median_filter(self._share_beyond(heard, echo), (_OWN_HOPS, 1))
        return np.asarray(share > _OWN_SHARE)

    def _share_beyond(self, power: Block, bleed: Block) -> Block:
        """`(hops, 1)`: how much of a side's sound the other's bleed does not explain.

        A band counts by how far apart the two directions' gains are in it.
        """
        weighted = np.sqrt(power) * (np.log(self._margin) + _LEAST_WEIGHT)
        weighted[:, : BAND_STARTS[0]] = 0
        beyond = np.sum(weighted * (power > self._margin * bleed), axis=1, keepdims=True)
        return np.asarray(beyond / (weighted.sum(axis=1, keepdims=True) + _TINY))

    @cached_property
    def _margin(self) -> Block:
        """Halfway, in decibels, between the two directions' gains, within limits."""
        halfway = np.sqrt(_gains(self.own_voice) / _gains(self.echo))
        return np.asarray(np.clip(halfway, 1, _MAX_MARGIN))

    @staticmethod
    def _lag(path: Path, start: int, *, from_far: bool = False) -> int:
        times_s = path.times_s - path.lags_s if from_far else path.times_s
        middle_s = start / SEARCH_RATE_HZ + _PIECE_HOPS * HOP_S / 2
        return round(float(path.lags_s[np.abs(times_s - middle_s).argmin()]) * SEARCH_RATE_HZ)


def _gains(path: Path) -> Block:
    """The power gain from far end to microphone, for each bin."""
    return np.asarray(10 ** (path.band_gains_db[_BAND_OF_BIN] / 10))


def _ringing(power: Block) -> Block:
    """The most that a room makes of `power`, whose first and last hops are only its context."""
    slope_db = _DECAY_DB * np.arange(len(power), dtype=np.float32)[:, None]
    held_db = np.maximum.accumulate(10 * np.log10(power + _TINY) + slope_db) - slope_db
    held = 10 ** (held_db[_RINGING_HOPS:] / 10)
    return np.asarray(np.maximum(held[:-_EARLY_HOPS], held[_EARLY_HOPS:]))


def _sampled(
    gains: Callable[[int, int], Block], times_s: NDArray[np.float64], hz: NDArray[np.float64]
) -> Block:
    """Narrow-band gains at these times and frequencies. Above the band, its top's mean holds."""
    hops = np.rint((times_s - times_s[0]) / HOP_S).astype(np.intp)
    narrow = gains(round(times_s[0] * SEARCH_RATE_HZ), int(hops[-1]) + 1)[hops]
    top = BAND_STARTS[-1] + (HOP - BAND_STARTS[-1]) // 2  # the resampler cuts the last bins
    narrow[:, top] = narrow[:, BAND_STARTS[-2] : top].mean(axis=1)
    bins = np.minimum(np.rint(hz * 2 * HOP_S).astype(np.intp), top)
    return np.asarray(narrow[:, None, bins], np.float32)


def _changed(blocks: Iterable[Block], rate: int, channels: int, change: Change) -> Iterator[Block]:
    """The stream with its short-time spectra changed. It keeps its timing, and may run on a hop."""
    hop = fft.next_fast_len(round(HOP_S * rate), real=True)
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    hz = fft.rfftfreq(2 * hop, 1 / rate)
    last, overlap = np.zeros((1, channels, hop), np.float32), None
    done = 0
    for block in recut(
        chain(blocks, [np.zeros((2 * hop, channels), np.float32)]), _PIECE_HOPS * hop
    ):
        if not (count := len(block) // hop):
            break
        whole = finite(block[: count * hop]).astype(np.float32, copy=False)
        halves = np.concatenate([last, whole.reshape(count, hop, channels).swapaxes(1, 2)])
        spectra = fft.rfft(np.concatenate([halves[:-1], halves[1:]], axis=2) * window)
        frames = fft.irfft(change(spectra, (done + np.arange(count)) * hop / rate, hz)) * window
        overlap = np.zeros_like(frames[:1, :, hop:]) if overlap is None else overlap
        joined = frames[..., :hop] + np.concatenate([overlap, frames[:-1, :, hop:]])
        yield joined.swapaxes(1, 2).reshape(count * hop, -1)[0 if done else hop :]
        last, overlap, done = halves[-1:], frames[-1:, :, hop:], done + count
