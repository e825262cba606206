"""The picture of a replayed call."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from echo_ddsaf._replay.running import Trace

_FLOOR_DB = -90
_MOST_COLUMNS = 1500  # a longer call's levels are averaged


def draw_call(path: Path, trace: Trace) -> None:
    figure = Figure(figsize=(12, 9), dpi=100, layout="constrained")
    played, heard, delay, events = figure.subplots(4, sharex=True, height_ratios=[2, 3, 2, 1.6])
    points = trace.points
    time_s = np.array([point.time_s for point in points])
    firsts = np.arange(0, len(points), -(-len(points) // _MOST_COLUMNS))
    powers = np.add.reduceat([point[1:4] for point in points], firsts)
    powers /= np.diff(firsts, append=len(points))[:, np.newaxis]
    far_db, mic_db, clean_db = 10 * np.log10(np.maximum(powers.T, 10 ** (_FLOOR_DB / 10)))

    played.fill_between(time_s[firsts], _FLOOR_DB, far_db, color="tab:green", linewidth=0)
    played.set(ylabel="Playback (dBFS)", ylim=(_FLOOR_DB, 0))
    for levels_db, name, colour in ((mic_db, "Microphone", "silver"), (clean_db, "Output", "C0")):
        heard.fill_between(time_s[firsts], _FLOOR_DB, levels_db, color=colour, lw=0, label=name)
    heard.set(ylabel="Level (dBFS)", ylim=(_FLOOR_DB, 0))
    heard.legend(loc="upper right", ncols=2)
    delay.plot(time_s, np.array([point.stats.delay_ms for point in points], float))
    delay.set(ylabel="Delay (ms)", ylim=(0, max(1.05 * delay.get_ylim()[1], 10)))

    rows = {
        "Voice": [point.time_s for point in points if point.stats.near_end_active],
        "Interrupted": trace.interruptions_s,
        "Lost audio": [gap.time_s for gap in trace.losses],
        "Microphone stalled": [gap.time_s for gap in trace.waits],
        "Queue ran empty": [gap.time_s for gap in trace.dry_spells],
    }
    for row, (times_s, colour) in enumerate(zip(rows.values(), "bkrrr", strict=True)):
        events.vlines(times_s, row - 0.35, row + 0.35, color=colour)
    events.set_yticks(range(len(rows)), list(rows))
    events.set(xlabel="Time (s)", xlim=(0, time_s[-1]), ylim=(len(rows) - 0.5, -0.5))
    figure.savefig(path, format="png")
