"""A recording through the fit, one window at a time, so that no length needs more memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import Stats
from echo_ddsaf.offline._fit.features import BINS, Evidence
from echo_ddsaf.offline._fit.frames import HOP_S, Frames
from echo_ddsaf.offline._fit.path import AHEAD, PAST
from echo_ddsaf.offline._fit.subtraction import FirstPass, Source, Subtracted, subtract
from echo_ddsaf.offline._fit.suppression import suppress
from echo_ddsaf.offline._fit.timing import REACH_S, Timing, find_timing
from echo_ddsaf.offline._spectra import SEARCH_RATE_HZ, SEGMENT_S, Narrow, Spectra, Tape, power_of
from echo_ddsaf.offline._streams import BLOCK_S, Block, Progress, block_frames, part_of, read_ahead

_WINDOW_S = 20  # a longer one fits better under an instrument, and the memory grows with it
_OVERLAP_STEPS = 6  # one window fades into the next over the middle third of these
_MAX_ROUGH_LAGS = 4
_VOICE_SHARE = 0.35  # the network keeps more than this of a frame with a voice
_TAIL_S = 0.34
# Above this, sound is faint and dies away soon, so it gets a short path that stands still.
_TREBLE_HZ, _TREBLE_TAPS = 8_000, 10


class Step(NamedTuple):
    """One block of the microphone, and what a pass made of it."""

    mic: Block
    linear: Block | None = None  # before any suppressor
    clean: Block | None = None
    stats: Stats | None = None
    lag_s: float | None = None  # how much later the echo stands than its source, in their files


@dataclass(frozen=True)
class Reference:
    """A far end, or another talker's own voice."""

    tape: Tape  # at the microphone's rate
    narrow: Narrow
    lags_s: NDArray[np.float64]  # in each `SEGMENT_S` of the microphone; NaN where unknown
    max_gain: float = np.inf  # in power, for one that holds a trace of the microphone's voice

    @property
    def is_played(self) -> bool:
        """Whether it came through a loudspeaker, which may distort."""
        return not np.isfinite(self.max_gain)


def refitted(
    steps: Iterator[Step],
    mic: Narrow,
    rate: int,
    frames: int,
    references: Sequence[Reference],
    settings: Settings,
    progress: Progress,
) -> Iterator[Step]:
    """`steps`, which hold `frames` in all, with the echo of every reference removed."""
    size = block_frames(rate)
    count = -(-frames // size)
    windows = max(round(count * BLOCK_S / _WINDOW_S), 1)
    edges = [count * k // windows for k in range(windows + 1)]
    counts = np.diff([0, *(end + _OVERLAP_STEPS for end in edges[1:])])
    coming = read_ahead(list(islice(steps, more)) for more in counts)  # on the second core
    held: list[Step] = []
    fading: list[Step] = []
    for more, (first, end) in zip(coming, pairwise(edges), strict=True):
        share = part_of(progress, first / count, end / count)
        if not (held := held + more):
            return
        window = _Window(held, first * size, rate, settings)
        done = window.cleaned(mic, references, share)
        done[: len(fading)] = map(_faded, fading, done, range(len(fading)))
        held, fading = held[end - first :], done[end - first :]
        yield from done[: end - first]
        del window, done


def _faded(old: Step, new: Step, number: int) -> Step:
    place = (number + np.linspace(0, 1, len(new.mic), endpoint=False)[:, None]) / _OVERLAP_STEPS
    rise = np.clip(3 * place - 1, 0, 1).astype(np.float32)
    linear, clean = (a + rise * (b - a) for a, b in zip(old[1:3], new[1:3], strict=True))  # type: ignore[operator]
    return new._replace(linear=linear, clean=clean)


class _Window:
    def __init__(self, steps: list[Step], start: int, rate: int, settings: Settings) -> None:
        self._steps, self._start_s, self._settings = steps, start / rate, settings
        self._samples = sum(len(step.mic) for step in steps)
        self._frames = Frames(rate)
        self._noise = np.random.default_rng(start)

    def cleaned(
        self, mic: Narrow, references: Sequence[Reference], progress: Progress
    ) -> list[Step]:
        timed = [(each, timing) for each in references if (timing := self._timing(mic, each))]
        sources = [self._source(*each) for each in timed]
        channels = self._steps[0].mic.shape[1]
        linear, clean = np.empty((2, self._samples, channels), np.float32)
        has_voice = np.zeros(self._frames.count(self._samples), bool)
        for channel in range(channels):
            share = part_of(progress, channel / channels, (channel + 1) / channels)
            linear[:, channel], clean[:, channel], voice = self._channel(channel, sources, share)
            has_voice |= voice
        done, at = [], 0
        lead = timed[0][1] if timed and timed[0][0] is references[0] else None
        for step in self._steps:
            part, middle = slice(at, at + len(step.mic)), at + len(step.mic) // 2
            stats, lag_s = step.stats or Stats(), step.lag_s
            if lead is not None and step.linear is None:
                lag_s = float(lead.lags_s(np.array([middle / self._frames.rate]))[0])
                stats = Stats(drift_ppm=1e6 * lead.drift)
            if has_voice[at // self._frames.hop : part.stop // self._frames.hop + 1].any():
                stats = replace(stats, near_end_active=True)
            done.append(Step(step.mic, linear[part], clean[part], stats, lag_s))
            at = part.stop
        return done

    def _timing(self, mic: Narrow, reference: Reference) -> Timing | None:
        seconds = self._samples / self._frames.rate
        lags_s = reference.lags_s
        first, end = (int(at // SEGMENT_S) for at in (self._start_s, self._start_s + seconds))
        seen = list(lags_s[max(first - 1, 0) : end + 2])
        if len(found := np.flatnonzero(np.isfinite(lags_s))):
            seen.append(lags_s[found[np.abs(found - first).argmin()]])
        tracked = self._steps[:: round(1 / BLOCK_S)]
        seen += [step.lag_s for step in tracked if step.lag_s is not None]
        if not (rough_s := _rough_lags(np.array(seen))):
            return None
        start, samples = (round(at * SEARCH_RATE_HZ) for at in (self._start_s, seconds))
        return find_timing(mic, reference.narrow, start, max(samples, 1), rough_s)

    def _source(self, reference: Reference, timing: Timing) -> Source:
        frames = self._frames
        times_s = np.arange(-PAST, frames.count(self._samples) + AHEAD) * frames.hop / frames.rate
        centres = (self._start_s + times_s - timing.lags_s(times_s)) * frames.rate
        played = frames.delayed(reference.tape.read, centres, timing.drift)
        level = np.sqrt(power_of(played).sum(axis=2).mean() / 2) + 1e-9  # about its RMS

        def bent(start: int, count: int) -> Block:
            """An even curve and an odd one."""
            samples = reference.tape.read(start, count)
            return np.hstack([np.abs(samples), samples * np.abs(samples) / (3 * level)])

        distorted = partial(frames.delayed, bent, centres, timing.drift, frames.bin_of(_TREBLE_HZ))
        return Source(played, distorted if reference.is_played else None, reference.max_gain)

    def _channel(
        self, channel: int, sources: list[Source], progress: Progress
    ) -> tuple[Block, Block, NDArray[np.bool_]]:
        """What is left by subtracting and by suppressing, and the frames that hold a near end."""
        frames, settings, steps = self._frames, self._settings, self._steps

        def joined(blocks: list[Block | None]) -> Block:
            return np.concatenate([block[:, channel] for block in blocks if block is not None])

        mic = joined([step.mic for step in steps])
        if not sources:
            return mic, mic, np.zeros(frames.count(len(mic)), bool)
        first = powers = None
        if steps[0].linear is not None:
            kept = power_of(frames.analyse(joined([step.clean for step in steps]))[:, :BINS])
            error = frames.analyse(joined([step.linear for step in steps]))
            powers = power_of(error[:, :BINS]), kept
            first = FirstPass(error, kept.sum(axis=1) < _VOICE_SHARE * powers[0].sum(axis=1))
        error, strayed, trust = self._subtracted(frames.analyse(mic), sources, first, progress)
        linear = frames.synthesise(error, len(mic))
        del error, first
        holds_near_end = any(np.isfinite(source.max_gain) for source in sources)
        evidence = Evidence(
            frames.analyse(mic - linear)[:, :BINS].copy(), strayed, powers, holds_near_end
        )
        limit_db = 0 if settings.suppress is False else settings.max_reduction_db
        least_gain = 0 if limit_db is None else 10 ** (-limit_db / 20)
        noise = None if settings.denoise else self._noise
        error = frames.analyse(linear)
        has_voice = suppress(error, evidence, trust, least_gain, noise)
        progress(1)
        return linear, linear if least_gain == 1 else frames.synthesise(error, len(mic)), has_voice

    def _subtracted(
        self, heard: Spectra, sources: list[Source], first: FirstPass | None, progress: Progress
    ) -> Subtracted:
        """The error takes the place of `heard`, and what strayed is given up to `BINS`."""
        tail_ms = self._settings.tail_ms
        taps = AHEAD + 1 + round((_TAIL_S if tail_ms is None else tail_ms / 1000) / HOP_S)
        treble = self._frames.bin_of(_TREBLE_HZ)
        strayed, trusts = np.empty(heard.shape, np.float32), []
        for start in range(0, heard.shape[1], treble):
            part = slice(start, start + treble)
            heard[:, part], strayed[:, part], trust = subtract(
                np.ascontiguousarray(heard[:, part]),
                [source._replace(played=source.played[..., part]) for source in sources],
                first and first._replace(error=first.error[:, part]),
                min(taps, _TREBLE_TAPS) if start else taps,
                closely=not start,
            )
            trusts.append(trust)
            progress(0.5 + 0.3 * min(part.stop / heard.shape[1], 1))
        return Subtracted(heard, strayed[:, :BINS].copy(), trusts[0])


def _rough_lags(lags_s: NDArray[np.float64]) -> list[float]:
    """A few lags that have all of `lags_s` well within their reach, the most used first."""
    lags_s, rough = lags_s[np.isfinite(lags_s)], list[float]()
    while len(lags_s) and len(rough) < _MAX_ROUGH_LAGS:
        near = np.abs(lags_s - lags_s[:, None]) < 0.7 * REACH_S
        best = near.sum(axis=1).argmax()
        rough.append(float(lags_s[best]))
        lags_s = lags_s[~near[best]]
    return rough
