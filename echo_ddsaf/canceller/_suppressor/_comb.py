"""Removes what lies between a voice's harmonics, which a frame is too short to tell apart.

A voice repeats itself after a period, and noise does not. So each low bin of the suppressed sound z
is mixed with its value a period ago, which is m hops and an offset d:

    y = (1 - h) z + h z(m hops ago) exp(-i w d)
    h = DEPTH * probability of speech * strength of the pitch * sqrt(1 - gain^2)

The root is the noise's share of the bin's amplitude, so a clean voice is left as it is.
"""

from typing import NamedTuple

from echo_ddsaf._kernels import COMPLEX, REAL, Table, kernel, larger, smaller, sqrt
from echo_ddsaf.canceller._suppressor._pitch import LAG_HOPS, PITCH_GROUPS, Pitch

# Equal parts remove the most noise. On validation calls, more only blurs the voice.
_DEPTH = 0.5
# The hop before the newest is done twice, and looks as far back the second time.
_KEPT_HOPS = LAG_HOPS + 1
_TINY = 1e-20


class Comb(NamedTuple):
    past: Table  # (mics, _KEPT_HOPS, groups): a ring of z
    share: Table  # (mics, groups): h


def make_comb(mics: int) -> Comb:
    return Comb(
        past=Table.zeros(COMPLEX, mics, _KEPT_HOPS, PITCH_GROUPS),
        share=Table.zeros(REAL, mics, PITCH_GROUPS),
    )


@kernel
def tune(c: Comb, pitch: Pitch, mic: int, speech: float, gains: Table, least_gain: float) -> None:
    """Set h for a step. The notches are 1 - 2 h deep, and stay above `least_gain`."""
    depth = _DEPTH * speech * pitch.state[mic].strength
    for group in range(PITCH_GROUPS):
        gain = gains[group].gain
        share = depth * sqrt(larger(1 - gain * gain, 0))
        c.share[mic, group] = smaller(share, larger(0.5 - 0.5 * least_gain / (gain + _TINY), 0))


@kernel
def sharpen(c: Comb, pitch: Pitch, mic: int, hop_count: int, spectrum: Table) -> None:
    """Turn a hop's z into y."""
    period = pitch.state[mic]
    now, then = hop_count % _KEPT_HOPS, (hop_count + LAG_HOPS - period.lag) % _KEPT_HOPS
    for group in range(PITCH_GROUPS):
        z = c.past[mic, now, group] = spectrum[group]
        repeated = c.past[mic, then, group] * pitch.by_bin[period.offset, group]
        spectrum[group] = z + c.share[mic, group] * (repeated - z)


@kernel
def forget(c: Comb, mic: int) -> None:
    """For a step that is not suppressed, or an old sound would be mixed into a later one."""
    for hop in range(_KEPT_HOPS):
        for group in range(PITCH_GROUPS):
            c.past[mic, hop, group] = 0
