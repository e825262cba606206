"""Says in words what went wrong in a call, and what to do about it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.signal import correlate

from echo_ddsaf._replay.running import Gap, Point, Trace

_LEAST_STEP_MS = 5.0  # of the delay; packets are 10 ms or longer
_FOUND_WITHIN_S = 0.5  # of a reply's echo, its own delay is known
_AUDIBLE_POWER = 10 ** (-55 / 10)
_LEAST_PLAYBACK_S = 2.0  # an echo is usually found within one
_GRID_S = 0.02
_LEVEL_RANGE = 0.01  # 20 dB under the mean, a pause is as good as silence
_ALIKE = 0.7  # two different talkers correlate by up to 0.45 over 6 s, and 0.7 over 2.5 s


def _tally(gaps: list[Gap]) -> str:
    longest, total_s = max(gaps, key=lambda gap: gap.length_s), sum(gap.length_s for gap in gaps)
    where = f"{1000 * longest.length_s:.0f} ms at {longest.time_s:.1f} s"
    if len(gaps) == 1:
        return f"once, for {where}"
    return f"{len(gaps)} times, for {total_s:.2f} s in all; the longest was {where}"


def _steps_within_replies(trace: Trace) -> Iterator[Gap]:
    """Changes of the delay, positive when it grows."""
    for before, after in pairwise(trace.points):
        old_ms, new_ms = before.stats.delay_ms, after.stats.delay_ms
        if old_ms is None or new_ms is None or abs(new_ms - old_ms) < _LEAST_STEP_MS:
            continue
        if before.reply_age_s > max(old_ms, new_ms) / 1000 + _FOUND_WITHIN_S:
            yield Gap(after.time_s, (new_ms - old_ms) / 1000)


def diagnose(trace: Trace) -> dict[str, str]:
    """The faults that were found, by kind."""
    found, points = {}, trace.points
    steps = list(_steps_within_replies(trace))
    earlier = [Gap(time_s, -length_s) for time_s, length_s in steps if length_s < 0]
    if trace.losses:
        found["lost_audio"] = (
            f"Microphone audio was lost {_tally(trace.losses)}. "
            "The timestamps showed it, so the canceller kept in step."
        )
    elif earlier and not trace.is_stamped:
        found["lost_audio"] = (
            f"Microphone audio was probably lost: within a reply, the echo came earlier "
            f"{_tally(earlier)}. Pass start_s to capture(), so that the canceller is told."
        )
    if later := [step for step in steps if step.length_s > 0]:
        found["stalls"] = (
            f"The client's playback stalled: within a reply, the echo came later {_tally(later)}. "
            "Send further ahead, or give the client a longer jitter buffer."
        )
    if trace.dry_spells:
        found["late_playback"] = (
            f"The queue of playback ran empty within a reply {_tally(trace.dry_spells)}. "
            "Unless the client paused too, call playback() a piece or two earlier."
        )
    if trace.waits:
        found["late_microphone"] = (
            f"The microphone stalled {_tally(trace.waits)}. The network or the server was "
            "busy, or the client was muted; an interruption is heard that much later."
        )
    return found | _about_the_reference(points)


def _about_the_reference(points: list[Point]) -> dict[str, str]:
    late_ms = max((point.stats.reference_late_ms or 0 for point in points), default=0)
    if not late_ms and all(point.stats.delay_ms is None for point in points):
        played_s = sum(
            after.time_s - before.time_s
            for before, after in pairwise(points)
            if after.far_power > _AUDIBLE_POWER
        )
        if not played_s:
            return {
                "no_playback": "Nothing was played, so there was no echo to remove. "
                "If the agent spoke, its audio did not go through playback()."
            }
        if played_s < _LEAST_PLAYBACK_S:
            return {}
        if (lag_ms := _lag_of_levels_ms(points)) is None:
            return {
                "no_echo": f"No echo was found in {played_s:.0f} s of playback. That is right with "
                "a headset, or a client that cancels its own. If you hear one in mic.wav, check "
                "the playback's rate and channels."
            }
        if lag_ms >= 0:
            return {
                "missed_echo": f"The microphone follows the playback {lag_ms:.0f} ms later, "
                "but no echo was found. Raise max_delay_ms if it is under that; otherwise "
                "something on the way distorts the echo."
            }
        late_ms = -lag_ms
    if not late_ms:
        return {}
    return {
        "late_reference": f"The reference was late: playback() came {late_ms:.0f} ms after its own "
        "echo. Call it before the audio is sent or buffered, or else raise lookahead_ms."
    }


def _lag_of_levels_ms(points: list[Point]) -> float | None:
    """A rough delay, far beyond the canceller's search, from the rise and fall of syllables."""
    time_s, *powers = np.transpose([point[:3] for point in points])
    grid_s = np.arange(time_s[0], time_s[-1], _GRID_S)
    far, mic = (
        np.diff(np.interp(grid_s, time_s, np.log(each + _LEVEL_RANGE * each.mean() + 1e-20)))
        for each in powers
    )
    likeness = correlate(mic, far) / (np.linalg.norm(mic) * np.linalg.norm(far) + 1e-20)
    best = int(likeness.argmax())
    return 1000 * _GRID_S * (best + 1 - len(far)) if likeness[best] > _ALIKE else None
