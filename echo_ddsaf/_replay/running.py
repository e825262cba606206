"""Makes a dump's calls again, and notes what happens."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._audio_files import AudioWriter
from echo_ddsaf._errors import EchoError
from echo_ddsaf._replay.reading import Call, Recording, Sound
from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import DuplexCanceller, Stats
from echo_ddsaf.canceller._blocks import to_floats

_STEP_S = 0.05  # between points
_SAME_REPLY_S = 0.3  # playback that follows the last so soon is the same reply
_STALL_S = 0.25  # a wait for the microphone that jitter does not explain


class Point(NamedTuple):
    time_s: float
    far_power: float
    mic_power: float
    clean_power: float
    reply_age_s: float  # 0 between replies
    stats: Stats


class Gap(NamedTuple):
    time_s: float
    length_s: float


@dataclass
class Trace:
    """Times count the microphone's audio, lost audio included."""

    points: list[Point] = field(default_factory=list)
    losses: list[Gap] = field(default_factory=list)  # that stamps showed
    waits: list[Gap] = field(default_factory=list)  # for the microphone, by the wall clock
    dry_spells: list[Gap] = field(default_factory=list)  # of the queue, within a reply
    interruptions_s: list[float] = field(default_factory=list)
    is_stamped: bool = False
    differs_from_s: float | None = None  # where the output first departs from the recorded one
    largest_difference: float = 0.0
    summary: dict[str, Any] = field(default_factory=dict)
    outputs: list[Path] = field(default_factory=list)


def _energy(frames: NDArray[Any]) -> float:
    samples = np.nan_to_num(to_floats(frames), posinf=0, neginf=0).astype(np.float64)
    return float(samples @ samples / frames.shape[1])


class _Replay:
    def __init__(self, recording: Recording) -> None:
        if unknown := recording.settings.keys() - {each.name for each in fields(Settings)}:
            raise EchoError(f"the call used the setting {min(unknown)!r}; upgrade echo-ddsaf")
        self.aec = DuplexCanceller(recording.rate_hz, name=recording.name, **recording.settings)
        self.trace, self._rate_hz = Trace(), self.aec.sample_rate
        self._time_s = 0.0
        self._reply_s = (0.0, -math.inf)  # where the latest begins and ends
        self._due_s = math.inf  # the next packet, by the wall clock
        self._energies, self._frames = np.zeros(3), 0  # since the last point

    def playback(self, sound: Sound) -> None:
        (began_s, end_s), now_s = self._reply_s, self._time_s
        if now_s - end_s > _SAME_REPLY_S:
            began_s = now_s
        elif (now_s - end_s) * self._rate_hz > 0.5:
            self.trace.dry_spells.append(Gap(end_s, now_s - end_s))
        self.aec.playback(sound.frames, sound.rate_hz)
        self._reply_s = began_s, now_s + self.aec.queued_s

    def stop(self, *, forgets: bool) -> None:
        if self.aec.queued_s:
            self.trace.interruptions_s.append(self._time_s)
        self._reply_s = 0.0, -math.inf
        if forgets:
            self.aec.reset()
        else:
            self.aec.interrupt()

    def capture(self, call: Call) -> NDArray[Any]:
        trace, (mic, recorded) = self.trace, (sound.frames for sound in call.sounds)
        if (wait_s := call.at_s - self._due_s) > _STALL_S:
            trace.waits.append(Gap(self._time_s, wait_s))
        self._due_s, began_s = call.at_s + len(mic) / self._rate_hz, self._time_s
        trace.is_stamped |= call.start_s is not None
        # Cuts change nothing, but a stamp is judged by its packet's length.
        size = round(_STEP_S * self._rate_hz) if call.start_s is None else len(mic)
        pieces = (mic[first : first + size] for first in range(0, len(mic), size))
        clean = np.concatenate([self._step(piece, call.start_s) for piece in pieces])
        if clean.shape != recorded.shape:
            raise EchoError("the dump's microphone and output do not match; use an unchanged copy")
        if not np.array_equal(clean, recorded):
            if trace.differs_from_s is None:
                trace.differs_from_s = began_s
            difference = float(np.abs(to_floats(clean) - to_floats(recorded)).max())
            trace.largest_difference = max(trace.largest_difference, difference)
        return clean

    def _step(self, mic: NDArray[Any], start_s: float | None) -> NDArray[Any]:
        aec, trace = self.aec, self.trace
        speakers, before, lost = aec._timeline.speakers or 1, aec._now, aec._review.lost_frames
        far = aec._timeline.peek(0)[: len(mic) * speakers].reshape(-1, speakers)
        clean = aec.capture(mic, start_s=start_s)
        if lost := aec._review.lost_frames - lost:
            trace.losses.append(Gap(self._time_s, lost / self._rate_hz))
        self._time_s += (aec._now - before) / self._rate_hz
        if aec.queued_s:
            self._reply_s = self._reply_s[0], self._time_s + aec.queued_s
        self._energies += [_energy(each) for each in (far, mic, clean)]
        self._frames += len(mic)
        if self._frames >= round(_STEP_S * self._rate_hz):
            age_s = self._time_s - self._reply_s[0] if self._time_s <= self._reply_s[1] else 0.0
            far_power, mic_power, clean_power = self._energies / self._frames
            trace.points.append(
                Point(self._time_s, far_power, mic_power, clean_power, age_s, aec.stats)
            )
            self._energies, self._frames = np.zeros(3), 0
        return clean


def run_again(recording: Recording, output: Path) -> Trace:
    """Each clean*.wav of the dump gets a replayed*.wav in `output`."""
    replay, writers = _Replay(recording), dict[str, AudioWriter]()
    output.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files:
        for call in recording.calls():
            if call.name == "playback":
                replay.playback(call.sounds[0])
            elif call.name == "capture":
                clean, name = replay.capture(call), call.sounds[1].file_name
                if name not in writers:
                    path = output / f"replayed{f'-{len(writers) + 1}' * bool(writers)}.wav"
                    subtype = "PCM_16" if clean.itemsize == 2 else "FLOAT"
                    writer = AudioWriter(path, recording.rate_hz, clean.shape[1], subtype)
                    writers[name] = files.enter_context(writer)
                writers[name].write(to_floats(clean).reshape(clean.shape))
            else:
                replay.stop(forgets=call.name == "reset")
    trace = replay.trace
    trace.summary, trace.outputs = replay.aec.summary, [each.path for each in writers.values()]
    return trace
