"""Which way each path runs: is it an echo of the far end, or a copy of the microphone's voice?

The lag alone cannot tell, since either file may start late. So five signs are added up, each
positive for an echo and negative for a copy.

- Content. What is heard of a source holds all of it, and gains noise and ringing. So the side
  with sounds that the other lacks is not the source.
- Room. Reflections follow the direct sound.
- Notches. A room's response has deep notches and mild peaks, and its inverse the opposite.
- Level. What is heard of a source is usually the quieter.
- Timing. Files usually start together, and then the source comes first.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.offline._search.paths import DRY_TAILS, Path, joined
from echo_ddsaf.offline._spectra import (
    HOP,
    HOP_S,
    LOWEST_HZ,
    SEARCH_RATE_HZ,
    Narrow,
    band_sums,
    power_of,
)
from echo_ddsaf.offline._streams import Block

_SURE = 1.0  # a sum nearer to zero than this decides nothing, and the voice is kept
_MAX_CONTENT = 3.0
_ROOM_SCALE, _MAX_ROOM = 6.0, 4.0  # a room whose reflections are 8 dB down then gives about 2
_CLEAR_ROOM = 1.5
_RINGING_DB = 0.3  # of mean excess level; a dry copy has none
_TOGETHER = 2.5  # the timing's sign for an echo's usual lags
_ORDINARY = 2.0  # and this much more through a room, even one whose direction is unclear
_LEVEL_DB, _MAX_LEVEL = 3.0, 2.0  # for each point; halved where a room speaks
_MONITOR_S = 0.15  # listening to one's own microphone is never later than this
_LEAST_MIX_DB = -3.0  # a mix holds the microphone at its own level or lower
_NO_LAG_S = 0.5 / SEARCH_RATE_HZ
# The timing's sign, up to each lag in seconds. Far from zero, only the user's naming speaks.
_TIMING = (
    (-DEFAULT_MAX_DELAY_MS / 1000, 0.5),
    (-_MONITOR_S, -0.5),
    (-_NO_LAG_S, -1.5),
    (DEFAULT_MAX_DELAY_MS / 1000, _TOGETHER),
    (np.inf, 0.5),
)
_OTHER_GAIN_DB = 3.0  # a path with a gain nearer to a known one's is a reflection, or a jump
_LONE_WEIGHT = 20.0  # a single arrival must be as coherent as this to count beside an echo
_MAX_JUDGED = 8  # any further paths are rare ones, and this keeps the time linear

_FINE_FRAME = 4096  # half a second, whose 2 Hz bins resolve a room's notches
_FINE_BINS = slice(LOWEST_HZ * _FINE_FRAME // SEARCH_RATE_HZ, 3400 * _FINE_FRAME // SEARCH_RATE_HZ)
_TREND_BINS = 201  # 400 Hz: anything broader is a loudspeaker's or a microphone's colour
_LEAST_FINE_FRAMES, _MAX_FINE_FRAMES = 6, 24
_CHANCE_SKEW = 0.35  # double talk gives up to this; a room with one talker gives 0.5 to 1
_SKEW_SCALE, _MAX_NOTCHES = 8.0, 4.0
_CLEAR_NOTCHES = 2.0  # a skewness of 0.6, well beyond chance

_STEP_HOPS = 8  # levels are compared over 128 ms, about a syllable
_PIECE_STEPS = 32
_AROUND_S = 60  # the content is compared this far before and after a path's arrivals
_MAX_PIECES = 300  # twenty minutes, spread over the path, settle it
_EXTRA_DB = 7.0  # a sound is missing from the other side if it stands this far over it,
_LOUD_DB = 20.0  # is within this of its own side's loud moments,
_OVER_NOISE_DB = 10.0  # and this far over the quiet ones
_STRAY_S = 0.5  # of such sounds mean nothing
_RANGE_DB = 70.0  # below the loud moments, all silences are alike
_TINY = 1e-30


class Directions(NamedTuple):
    echo: Path | None = None
    own_voice: Path | None = None  # the microphone's voice, on its way into the far file
    sure: bool = True  # if not, that voice may be an echo after all


def directions(mic: Narrow, far: Narrow, paths: list[Path], offset_s: float | None) -> Directions:
    """Sort `paths`, the most used first. A given offset makes every later path an echo."""
    echoes: list[Path] = []
    copies: list[Path] = []
    evidence: list[float] = []
    for path in paths:
        if (offset_s is not None and np.median(path.lags_s) >= offset_s) or (
            echoes and not _may_run_against(path, echoes[0])
        ):
            echoes.append(path)
        elif copies and path.louder_than_db(copies[0]) > -_OTHER_GAIN_DB:
            copies.append(path)
        elif len(evidence) < _MAX_JUDGED:
            evidence.append(_evidence(mic, far, path, offset_s or 0))
            (echoes if evidence[-1] >= _SURE else copies).append(path)
    echo, own_voice = (joined(each) if each else None for each in (echoes, copies))
    return Directions(echo, own_voice, sure=not copies or min(evidence) <= -_SURE)


def _may_run_against(path: Path, echo: Path) -> bool:
    """The way back has the smaller lag, and the microphone is the louder on it, at any offset."""
    first = path.arrivals[0]
    return (
        first.lag_s < echo.lag_at(first.time_s)
        and path.louder_than_db(echo) > _OTHER_GAIN_DB
        and (len(path.arrivals) > 1 or path.weight.sum() > _LONE_WEIGHT)
    )


def _evidence(mic: Narrow, far: Narrow, path: Path, offset_s: float) -> float:
    lag_s = float(np.median(path.lags_s)) - offset_s
    timing = next(sign for up_to_s, sign in _TIMING if lag_s <= up_to_s)
    before, after = path.tails
    lean = (after - before) / (after + before + DRY_TAILS)
    room = float(np.clip(_ROOM_SCALE * lean, -_MAX_ROOM, _MAX_ROOM))
    if path.is_flat and path.gain_db > _LEAST_MIX_DB and -_MONITOR_S < lag_s < _NO_LAG_S:
        # A mix of the microphone with the far end. What follows its peak is the true echo, no room.
        timing, room = min(timing, 0), min(room, 0)
    if timing == _TOGETHER and room >= _CLEAR_ROOM:
        return timing + room  # whatever the microphone lacks, it was muted or gated
    notches = 0 if path.is_dry else _notches_sign(mic, far, path)
    if abs(notches) >= _CLEAR_NOTCHES and notches * room < 0:
        room = 0  # unlike the tails, notches do not depend on which peak is taken as direct
    if timing == _TOGETHER and not path.is_dry and notches > -_CLEAR_NOTCHES:
        timing += _ORDINARY
    heard_db, played_db = _levels_db(mic, far, path)
    missing, excess_db = _content_signs(heard_db, played_db, path.weight + _TINY)
    if excess_db > _RINGING_DB:
        room = max(room, 0)  # the microphone rings, so a loud late reflection was taken as direct
    content = np.clip(missing + excess_db, -_MAX_CONTENT, _MAX_CONTENT)
    level = np.clip(-path.gain_db / _LEVEL_DB, -_MAX_LEVEL, _MAX_LEVEL)
    return float(content + room + notches + (level if abs(room) < _SURE else level / 2) + timing)


def _notches_sign(mic: Narrow, far: Narrow, path: Path) -> float:
    """From the skewness of the path's gain, in decibels, over frequency."""
    best = sorted(path.arrivals, key=lambda arrival: -arrival.weight.sum())[:_MAX_FINE_FRAMES]
    if len(best) < _LEAST_FINE_FRAMES:
        return 0

    def levels(side: Narrow, times_s: list[float]) -> Block:
        starts = (round(time_s * SEARCH_RATE_HZ) - _FINE_FRAME // 2 for time_s in times_s)
        frames = np.array([side.read(start, _FINE_FRAME) for start in starts])
        spectra = fft.rfft(frames * np.hanning(_FINE_FRAME))[:, _FINE_BINS]
        return np.asarray(np.log(power_of(spectra) + _TINY))

    heard = levels(mic, [arrival.time_s for arrival in best])
    played = levels(far, [arrival.time_s - arrival.lag_s for arrival in best])
    gain = np.median(heard - played, axis=0)
    ripple = gain - ndimage.uniform_filter1d(gain, _TREND_BINS)
    skew = np.mean(ripple**3) / (np.mean(ripple**2) ** 1.5 + _TINY)
    return float(
        -np.sign(skew) * np.clip(_SKEW_SCALE * (abs(skew) - _CHANCE_SKEW), 0, _MAX_NOTCHES)
    )


def _content_signs(heard_db: Block, played_db: Block, weights: Block) -> tuple[float, float]:
    """Doublings of the microphone's extra sounds over the far end's, and its mean excess level."""
    if not len(heard_db):
        return 0, 0

    def extra_s(one: Block, other: Block) -> float:
        quiet, loud = np.percentile(one, [10, 95], axis=0)
        extra = one > np.maximum(
            other + _EXTRA_DB, np.maximum(loud - _LOUD_DB, quiet + _OVER_NOISE_DB)
        )
        steps = np.count_nonzero(np.average(extra, axis=1, weights=weights) > 0.5)
        return float(steps * _STEP_HOPS * HOP_S + _STRAY_S)

    floor = np.percentile(np.maximum(heard_db, played_db), 95, axis=0) - _RANGE_DB
    excess = np.maximum(heard_db, floor) - np.maximum(played_db, floor)
    excess_db = np.average(np.clip(excess, -_EXTRA_DB, _EXTRA_DB).mean(axis=0), weights=weights)
    return np.log2(extra_s(heard_db, played_db) / extra_s(played_db, heard_db)), float(excess_db)


def _levels_db(mic: Narrow, far: Narrow, path: Path) -> tuple[Block, Block]:
    """`(steps, bands)` of each side, where both files run, lined up and matched in gain."""
    edges = np.arange(_PIECE_STEPS + 1) * _STEP_HOPS * HOP
    first = max(round((path.times_s[0] - _AROUND_S) * SEARCH_RATE_HZ), 0)
    end = min(round((path.times_s[-1] + _AROUND_S) * SEARCH_RATE_HZ), mic.frames)
    starts = range(first, end, edges[-1])
    pieces = []
    for start in starts[:: -(-len(starts) // _MAX_PIECES)]:
        far_start = start - round(path.lag_at(start / SEARCH_RATE_HZ) * SEARCH_RATE_HZ)
        inside, power = np.ones(_PIECE_STEPS, bool), []
        for side, at in (mic, start), (far, far_start):
            inside &= (at + edges[:-1] >= 0) & (at + edges[1:] <= side.frames)
            power.append(band_sums(power_of(side.spectra(at, _PIECE_STEPS * _STEP_HOPS))))
        pieces.append(np.reshape(power, (2, _PIECE_STEPS, _STEP_HOPS, -1)).sum(axis=2)[:, inside])
    heard_db, played_db = 10 * np.log10(np.concatenate(pieces, axis=1) + _TINY)
    return heard_db, played_db + path.band_gains_db
