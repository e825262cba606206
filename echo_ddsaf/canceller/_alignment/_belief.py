"""The belief about the echo, and how it may change. Sensors only multiply it by likelihoods.

There is no echo, or that of an unknown room, or that of the room which the filter has learned. The
known room is at the filter's delay or has jumped, and `jump_prior` says how likely each jump is.
"""

import math

from echo_ddsaf._kernels import Record, kernel, record

SURE = 0.99
# Per hop of playback. With the sensors' weights, a room that stops fitting is given up in 0.3 s.
ROOM_CHANGES = 1e-4
_ECHO_COMES_OR_GOES = 1e-5
# The chance of a stall, a splice or a lost packet within the matcher's memory, on a steady call.
_STEADY_JUMP_RATE = 1e-6
# A call that has had one will have more. Each adds this much, which fades in 10 s of playback.
_RATE_PER_JUMP = 0.002
_RATE_DECAY = 0.9996
# A client's buffer outlasts 60 ms of silence, and then empties in about 0.2 s. The delay then
# changes with this chance.
_BUFFERED_HOPS = 15
_EMPTYING_PER_HOP = 0.02
_MAX_DOUBT = 0.5
# Doubt ends within about four hops of clean echo at the filter's delay.
_DOUBT_PER_FIT = 0.5


def make_belief(echo_prior: float) -> Record:
    return record(
        no_echo=1 - echo_prior,
        unknown=echo_prior,
        known=0.0,
        doubt=0.0,  # that the delay has outlasted the last silence
        jump_rate=_STEADY_JUMP_RATE,
    )


@kernel
def restart(b: Record, echo_probability: float) -> None:
    b.no_echo, b.unknown, b.known = 1 - echo_probability, echo_probability, 0.0


@kernel
def weigh(b: Record, no_echo: float, known: float) -> None:
    """Bayes' rule, for log likelihoods relative to that of an unknown room."""
    b.no_echo *= math.exp(no_echo)
    b.known *= math.exp(known)
    scale = 1 / (b.no_echo + b.unknown + b.known)
    b.no_echo, b.unknown, b.known = scale * b.no_echo, scale * b.unknown, scale * b.known


@kernel
def play(b: Record, has_room: bool, fit: float) -> None:
    """The transitions in one hop of playback. A room can be known once the filter is placed."""
    changed = ROOM_CHANGES * (b.known - has_room * (b.unknown + b.no_echo))
    gone = _ECHO_COMES_OR_GOES * (b.unknown - b.no_echo)
    b.known -= changed
    b.no_echo += gone
    b.unknown = max(1 - b.known - b.no_echo, _ECHO_COMES_OR_GOES)
    b.doubt *= 1 - _EMPTYING_PER_HOP - _DOUBT_PER_FIT * max(fit, 0.0)
    b.jump_rate = max(_RATE_DECAY * b.jump_rate, _STEADY_JUMP_RATE)


@kernel
def pause(b: Record, hops: int) -> None:
    """The transitions in the last of so many hops of silence."""
    b.doubt += _EMPTYING_PER_HOP * (_MAX_DOUBT - b.doubt) * (hops > _BUFFERED_HOPS)


@kernel
def note_jump(b: Record) -> None:
    """Count a jump, in so far as no silence explains it."""
    b.jump_rate += _RATE_PER_JUMP * _RATE_PER_JUMP / (_RATE_PER_JUMP + b.doubt)


@kernel
def jump_prior(b: Record, hops: float, lags: int) -> float:
    """After a silence any of the lags is as likely. Within sound, short jumps are the rule."""
    return float(b.doubt / lags + b.jump_rate / ((abs(hops) + 1) * 2 * math.log(lags)))


@kernel
def recent_jumps(b: Record) -> float:
    return float((b.jump_rate - _STEADY_JUMP_RATE) / _RATE_PER_JUMP)


@kernel
def is_rough(b: Record) -> bool:
    return recent_jumps(b) > 0.5


@kernel
def expects_jump(b: Record) -> bool:
    """Whether a jump is likely enough to look for before the echo stops fitting."""
    return bool(b.doubt + b.jump_rate > _RATE_PER_JUMP / 2)
