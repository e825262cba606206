"""One run of the `live` command: its devices, streams and files, from start to end."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Settings, check_range
from echo_ddsaf.live._devices import Device, Port, find_device, negotiate
from echo_ddsaf.live._duplex import POLL_S, Duplex, LiveStats
from echo_ddsaf.live._limits import DEFAULT_RATE_HZ, MAX_BUFFER_MS, MIN_BUFFER_MS
from echo_ddsaf.live._playback import Playback
from echo_ddsaf.live._run._elastic import ElasticQueue
from echo_ddsaf.live._run._monitor import Monitor
from echo_ddsaf.live._run._recorder import Recorder, plan_tracks
from echo_ddsaf.live._samples import Samples, fill_device, remix
from echo_ddsaf.live._stream import Stream
from echo_ddsaf.live._virtual import VirtualDevices, pulse_device

_READ_AHEAD_S = 10.0  # of the file being played; outlasts any check of the sound server
_RING_OUT_S = 0.5  # recorded after the file's last echo is due


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command's flags."""

    settings: Settings
    play: Path | None
    output: Path | None
    dump: Path | None
    force: bool
    duration_s: float | None
    rate: int | None
    buffer_ms: float
    input_device: str | None
    output_device: str | None
    virtual: bool
    far_device: str | None
    clean_device: str | None

    def __post_init__(self) -> None:
        if self.duration_s is not None and not 0 < self.duration_s < math.inf:
            raise SettingError(f"--duration is {self.duration_s:g}; use seconds above 0")
        if self.rate is not None:
            check_range("--rate", self.rate, MIN_RATE_HZ, MAX_RATE_HZ)
        check_range("--buffer-ms", self.buffer_ms, MIN_BUFFER_MS, MAX_BUFFER_MS)
        if self.virtual and (self.far_device, self.clean_device) != (None, None):
            raise SettingError("--virtual makes its own devices; drop --far-device, --clean-device")
        if self.play is not None and (self.virtual or self.far_device is not None):
            raise SettingError(
                "--play cannot go with --virtual or --far-device;"
                " play the file into that device with any other program"
            )


class Run:
    """A context manager that starts the audio. Call `step` until it returns False."""

    mic: Device
    speaker: Device

    def __init__(self, options: Options) -> None:
        self._options = options
        self._file = AudioFile(options.play) if options.play else None
        inputs = [options.play] if options.play else []
        self._tracks = plan_tracks(options.output, options.dump, inputs, options.force)
        self._virtual: VirtualDevices | None = None
        self._streams: list[Stream] = []
        self._chores: list[Callable[[], None]] = []

    @property
    def rate(self) -> int:
        return self._duplex.rate

    @property
    def elapsed_s(self) -> float:
        """Audio so far, by the microphone's clock."""
        return self._duplex.frames / self.rate

    @property
    def stats(self) -> LiveStats:
        return self._duplex.stats(self._streams, self._recorder.queue.dropped_frames)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._options.virtual:
                virtual = VirtualDevices(self._options.input_device, self._options.output_device)
                self._virtual = stack.enter_context(virtual)
            ports = self._prepare_canceller()
            if self._virtual:  # only now, so that the devices work as soon as they appear
                self._virtual.create(self.rate)
                self._chores.append(self._virtual.check)
            streams = stack.enter_context(ExitStack())
            self._open_streams(ports, streams)
            # Files are replaced only once the devices have opened, and closed after them.
            self._recorder = stack.enter_context(Recorder(self._duplex, self._tracks))
            stack.callback(self._keep_last_stats)
            stack.callback(streams.close)
            self._chores += [stream.check for stream in self._streams] + [self._recorder.check]
            for stream in self._streams:
                streams.callback(stream.begin_closing)
                stream.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.__exit__(*details)  # type: ignore[arg-type]

    def step(self) -> bool:
        """Wait a moment, keep the run going and raise its faults. False once it has ended."""
        time.sleep(POLL_S)
        self.monitor.update(self.stats)
        for chore in self._chores:
            chore()
        return self._duplex.frames < self._duplex.end_frame

    def _keep_last_stats(self) -> None:
        self.last_stats = self.stats  # before the recorder flushes the canceller

    def _find_devices(self) -> dict[str, Device]:
        options = self._options
        if self._virtual:
            self.mic, self.speaker = self._virtual.mic, self._virtual.speaker
            source, sink = pulse_device("input"), pulse_device("output")
            return {"mic": source, "speaker": sink, "far": source, "clean": sink}
        self.mic = find_device(options.input_device, "input")
        self.speaker = find_device(options.output_device, "output")
        devices = {"mic": self.mic, "speaker": self.speaker}
        if options.far_device is not None:
            devices["far"] = find_device(options.far_device, "input")
        if options.clean_device is not None:
            devices["clean"] = find_device(options.clean_device, "output")
        _refuse_loops(devices)
        return devices

    def _prepare_canceller(self) -> dict[str, Port]:
        devices, file = self._find_devices(), self._file
        far_channels = MAX_FAR_CHANNELS if "far" in devices else 1
        rate = DEFAULT_RATE_HZ
        if file:
            far_channels = file.channels if file.channels <= MAX_FAR_CHANNELS else 1
            rate = file.rate if MIN_RATE_HZ <= file.rate <= MAX_RATE_HZ else rate
        wanted = [
            Port(device, far_channels if role in ("far", "speaker") else 1)
            for role, device in devices.items()
        ]
        rate, taken = negotiate(self._options.rate or rate, wanted)
        if self._options.rate not in (None, rate):
            warnings.warn(f"the devices refuse {self._options.rate} Hz; using {rate}", stacklevel=2)
        ports = dict(zip(devices, taken, strict=True))
        far_channels = min(far_channels, ports.get("far", ports["speaker"]).channels)
        self._duplex = Duplex(taken[0], taken[1], rate, far_channels, self._options.settings)
        if self._options.duration_s is not None:
            self._duplex.end_frame = max(1, round(self._options.duration_s * rate))
        self.monitor = Monitor(rate, self._options.settings.lookahead_ms)
        return ports

    def _open_streams(self, ports: dict[str, Port], stack: ExitStack) -> None:
        duplex, buffer_ms = self._duplex, self._options.buffer_ms
        duplex.listeners.append(self.monitor.queue.put)
        with self._route(real=True):
            self._streams.append(stack.enter_context(duplex.open(buffer_ms)))
        loopbacks = {"clean": self._connect_clean()} if "clean" in ports else {}
        if "far" in ports:
            loopbacks["far"] = self._connect_far()
        else:
            self._connect_file()
        with self._route(real=False):
            for role, process in loopbacks.items():
                stream = Stream([ports[role]], self.rate, buffer_ms, process)
                self._streams.append(stack.enter_context(closing(stream)))

    def _route(self, *, real: bool) -> AbstractContextManager[None]:
        return self._virtual.route(real=real) if self._virtual else nullcontext()

    def _connect_far(self) -> Callable[[Samples], None]:
        channels = self._duplex.far_channels
        queue = ElasticQueue(self.rate, channels)
        self._duplex.source = queue.take
        return lambda far: queue.put(np.nan_to_num(remix(far[:, :2], channels)).clip(-1, 1))

    def _connect_clean(self) -> Callable[[Samples], None]:
        queue = ElasticQueue(self.rate, 1)
        self._duplex.listeners.append(lambda block: queue.put(block.clean))
        return lambda out: fill_device(out, queue.take(len(out)))

    def _connect_file(self) -> None:
        playback = Playback(self.rate, self._duplex.far_channels)
        self._duplex.source = playback.take
        if self._file:
            feeder = self._feed(self._file, playback)
            next(feeder)
            self._chores.append(lambda: next(feeder, None))

    def _feed(self, file: AudioFile, playback: Playback) -> Iterator[None]:
        """Keep `playback` supplied, yielding whenever there is nothing to do."""
        for block in file.blocks():
            playback.add(remix(block, self._duplex.far_channels), file.rate)
            while playback.queued_s > _READ_AHEAD_S:
                yield
        while playback.queued_s > 0:
            yield
        if self._options.duration_s is None:
            delay_ms = self.stats.delay_ms or self._options.buffer_ms
            end_s = self.elapsed_s + delay_ms / 1000 + _RING_OUT_S
            self._duplex.end_frame = round(end_s * self.rate)


def _refuse_loops(devices: dict[str, Device]) -> None:
    """A loopback driver gives back what it is given, so each needs a role of its own."""
    for loopback, flag in ("far", "--far-device"), ("clean", "--clean-device"):
        for role, device in devices.items():
            if role != loopback and loopback in devices and device.name == devices[loopback].name:
                raise EchoError(
                    f'"{device.name}" is {flag} and another of the devices too, which would loop;'
                    " name the real ones with --input-device and --output-device,"
                    " and use one loopback device for each direction"
                )
