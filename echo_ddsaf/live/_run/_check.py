"""The `check` command's test: what it plays, and what it makes of the recording."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from echo_ddsaf._audio_files import write_audio
from echo_ddsaf.live._duplex import Block, LiveStats
from echo_ddsaf.live._limits import DEFAULT_RATE_HZ, MAX_BUFFER_MS
from echo_ddsaf.live._run._monitor import CLIP_LEVEL, DEAD_MIC_DB, level_db, silent_mic_message
from echo_ddsaf.live._samples import Samples
from echo_ddsaf.simulation._recordings import recording

_QUIET_S = 1.0  # before the speech, to measure the room's noise
_SPEECH_S = 8.0  # long enough to find a drift
CHECK_S = _QUIET_S + _SPEECH_S + 1  # with the last echo
_JUDGED_S = 4.0  # the end of the speech, by when the canceller has learned the room
_WAKE_S = 0.3  # a device may begin with a click, or with zeros
_SPEECH_DB = -24.0  # as loud as a call
_FADE_S = 0.05

_ENOUGH_REMOVED_DB = 25.0  # the other side no longer notices what is left
_ABOVE_NOISE_DB = 3.0  # less is not told from the noise
_CLIPPED_PERCENT = 0.05  # more than one knock on the table
_LOUD_PEAK_DB = -6.0  # small loudspeakers distort at the volume that gives this
_NOISY_DB = -45.0
_LARGE_DRIFT_PPM = 300.0  # several times what sound cards differ by
_NEAR_MAX_DELAY = 0.8

_ADVICE = {
    "clipping_microphone": (
        "the microphone clips, and a clipped echo cannot be removed;"
        " lower the microphone's gain or the loudspeaker's volume"
    ),
    "no_echo": (
        "the microphone does not hear the loudspeaker; that is right with headphones, and"
        " otherwise turn the loudspeaker up, or choose another with --output-device"
    ),
    "unmatched_sound": (
        "the microphone heard sound that does not match what was played; stay quiet and try"
        " again, and for a wireless loudspeaker raise --max-delay-ms"
    ),
    "xruns": "the audio broke up; close busy programs, or use --buffer-ms {buffer_ms:.0f}",
    "too_loud": "the loudspeaker is probably distorting; lower its volume",
    "large_drift": (
        "the microphone's and the loudspeaker's clocks disagree; use two on one sound card"
    ),
    "echo_stays": (
        "the echo keeps changing; stay quiet and still, and turn off the system's gain"
        " control, noise suppression and sound effects"
    ),
    "long_delay": "the echo comes almost too late to be found; raise --max-delay-ms",
    "noisy_microphone": "the microphone picks up much noise; run `live` with --denoise",
}


@dataclass(frozen=True)
class CheckResult:
    """Levels are RMS in dBFS. `problem` names the one thing to change, and `advice` words it."""

    works: bool
    problem: str | None
    advice: str | None
    noise_db: float
    echo_db: float
    left_db: float
    peak_db: float
    clipped_percent: float
    echo_removed_db: float
    delay_ms: float | None
    drift_ppm: float
    xruns: int
    buffer_ms: float
    realtime: bool


def check_sound(rate: int) -> Samples:
    """Silence, then synthetic speech."""
    speech = recording("far-1", rate)[: round(_SPEECH_S * rate), np.newaxis]
    speech *= 10 ** ((_SPEECH_DB - level_db(speech)) / 20)
    fade = np.linspace(1, 0, round(_FADE_S * rate), dtype=np.float32)
    speech[-len(fade) :] *= fade[:, np.newaxis]
    return np.concatenate([np.zeros((round(_QUIET_S * rate), 1), np.float32), speech])


def write_check_sound(path: Path) -> None:
    write_audio(path, check_sound(DEFAULT_RATE_HZ), DEFAULT_RATE_HZ)


def judge(heard: Block, rate: int, stats: LiveStats, max_delay_ms: float) -> CheckResult:
    """`heard` is a whole run of `check_sound`, with its signals lined up."""
    end = min(len(heard.mic), round((_QUIET_S + _SPEECH_S + (stats.delay_ms or 0) / 1000) * rate))
    judged = slice(end - round(_JUDGED_S * rate), end)
    noise_db = level_db(heard.mic[round(_WAKE_S * rate) : round(_QUIET_S * rate)])
    echo_db, left_db = level_db(heard.mic[judged]), level_db(heard.clean[judged])
    size = np.abs(heard.mic[round(_WAKE_S * rate) :])
    peak_db = 20 * float(np.log10(max(size.max(), 1e-6)))
    clipped_percent = 100 * float(np.mean(size >= CLIP_LEVEL))
    found = stats.delay_ms is not None
    is_gone = echo_db - left_db >= _ENOUGH_REMOVED_DB or left_db < noise_db + _ABOVE_NOISE_DB
    faults = {  # the most basic first
        "silent_microphone": max(noise_db, echo_db) < DEAD_MIC_DB,
        "clipping_microphone": clipped_percent > _CLIPPED_PERCENT,
        "no_echo": not found and echo_db < noise_db + _ABOVE_NOISE_DB,
        "xruns": stats.xruns > 0,
        "unmatched_sound": not found,
        "too_loud": not is_gone and peak_db > _LOUD_PEAK_DB,
        "large_drift": not is_gone and abs(stats.drift_ppm) > _LARGE_DRIFT_PPM,
        "echo_stays": not is_gone,
        "long_delay": (stats.delay_ms or 0) > _NEAR_MAX_DELAY * max_delay_ms,
        "noisy_microphone": noise_db > _NOISY_DB,
    }
    problem = next((name for name, holds in faults.items() if holds), None)
    advice = problem and {**_ADVICE, "silent_microphone": silent_mic_message()}[problem]
    return CheckResult(
        works=found and is_gone and not faults["clipping_microphone"],
        problem=problem,
        advice=advice and advice.format(buffer_ms=min(MAX_BUFFER_MS, 1.5 * stats.buffer_ms)),
        noise_db=noise_db,
        echo_db=echo_db,
        left_db=left_db,
        peak_db=peak_db,
        clipped_percent=clipped_percent,
        echo_removed_db=echo_db - left_db,
        delay_ms=stats.delay_ms,
        drift_ppm=stats.drift_ppm,
        xruns=stats.xruns,
        buffer_ms=stats.buffer_ms,
        realtime=stats.realtime,
    )
