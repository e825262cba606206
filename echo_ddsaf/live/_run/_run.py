"""One run of the `live` command: its devices, streams and files, from start to end."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

import numpy as np

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf._errors import EchoError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_LOOKAHEAD_MS, MAX_RATE_HZ, MIN_RATE_HZ
from echo_ddsaf.live._devices import (
    Device,
    Follower,
    Port,
    Route,
    find_device,
    find_pair,
    negotiate,
    same_device,
    server_chooser,
)
from echo_ddsaf.live._duplex import POLL_S, Duplex, LiveStats
from echo_ddsaf.live._limits import DEFAULT_RATE_HZ
from echo_ddsaf.live._playback import Playback
from echo_ddsaf.live._run._monitor import Monitor
from echo_ddsaf.live._run._options import Options
from echo_ddsaf.live._run._recorder import Recorder, plan_tracks
from echo_ddsaf.live._samples import Channels, Samples, fill_device, remix
from echo_ddsaf.live._stream import (
    MONITOR_LOOKAHEAD_MS,
    ElasticQueue,
    Hardware,
    PortAudioHardware,
    PortAudioStream,
    Relay,
    ServerHardware,
    Stream,
)
from echo_ddsaf.live._virtual import SPEAKER, FarFrom, VirtualDevices

_READ_AHEAD_S = 10.0  # of the file being played; outlasts a disk that has to spin up
_RING_OUT_S = 0.5  # recorded after the file's last echo is due
_REST_POLL_S = 0.4  # also how long a stop may wait
_GONE = {
    "no_server": "the sound server is away; the virtual devices return when it does",
    "no_microphone": "the microphone is not there; connect it",
    "no_loudspeaker": "the loudspeaker is not there; connect it",
}
_BYPASSED = (
    "{!r} plays straight to the real loudspeaker, so its echo stays;"
    f" send it to {SPEAKER}, or use --far-monitor"
)


class Run:
    """A context manager that starts the audio. Call `step` until it returns False."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._file = AudioFile(options.play) if options.play else None
        inputs = [options.play] if options.play else []
        self._tracks = plan_tracks(options.output, options.dump, inputs, options.force)
        self._inputs = options.channels.needed if options.channels else 0
        self._loopbacks: dict[str, Port] = {}
        self._streams: list[Stream] = []
        self._chores: list[Callable[[], None]] = []

    @property
    def rate(self) -> int:
        return self._duplex.rate

    @property
    def route(self) -> Route:
        """The devices now."""
        return self._hardware.route

    @property
    def elapsed_s(self) -> float:
        """Audio so far, by the microphone's clock."""
        return self._duplex.frames / self.rate

    @property
    def is_resting(self) -> bool:
        return self._streams[0].is_resting

    @property
    def stats(self) -> LiveStats:
        return self._duplex.stats(self._streams, self._recorder.queue.dropped_frames)

    @property
    def problems(self) -> dict[str, str]:
        """As `Monitor.problems`. A missing device explains those, and takes their place."""
        route = self.route
        no_speaker = not route.speaker and not self._options.has_far_channel
        gone = {"no_microphone": not route.mic, "no_loudspeaker": no_speaker}
        if not route.mic and not route.has_server:
            gone = {"no_server": True}
        if any(gone.values()) or self.is_resting:
            return {name: _GONE[name] for name in gone if gone[name]}
        strays = {"bypassed": _BYPASSED.format(route.strays[0])} if route.strays else {}
        return self.monitor.problems | strays

    def __enter__(self) -> Self:
        options = self._options
        with ExitStack() as stack:
            self._hardware = self._prepare_virtual(stack) if options.virtual else self._prepare()
            if mic := self.route.mic:
                self._require_channels(mic)
            streams = stack.enter_context(ExitStack())
            self._open_streams(streams)
            # Files are replaced only once the devices have opened, and closed after them.
            self._recorder = stack.enter_context(Recorder(self._duplex, self._tracks))
            stack.callback(self._keep_last_stats)
            stack.callback(streams.close)
            self._chores += [stream.check for stream in self._streams] + [self._recorder.check]
            for stream in self._streams:
                streams.callback(stream.begin_closing)
                stream.start()
            self._streams[0].priority.favour_other_threads()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.__exit__(*details)  # type: ignore[arg-type]

    def step(self) -> bool:
        """Wait a moment, keep the run going and raise its faults. False once it has ended."""
        time.sleep(_REST_POLL_S if self.is_resting else POLL_S)
        self.monitor.update(self.stats)
        for chore in self._chores:
            chore()
        return self._duplex.frames < self._duplex.end_frame

    def _keep_last_stats(self) -> None:
        self.last_stats = self.stats  # before the recorder flushes the canceller

    def _prepare_virtual(self, stack: ExitStack) -> Hardware:
        options = self._options
        real = options.input_device, options.output_device
        far_from: FarFrom = "microphone" if options.has_far_channel else "speaker"
        far_from = "monitor" if options.far_monitor else far_from
        virtual = VirtualDevices(
            *real, make_default=options.make_default, wait=options.wait, far_from=far_from
        )
        stack.enter_context(virtual)
        rate = options.rate or DEFAULT_RATE_HZ
        self._load_canceller(rate, MAX_FAR_CHANNELS)  # first, so the devices work once they appear
        far = ElasticQueue(rate, MAX_FAR_CHANNELS) if far_from == "speaker" else None
        may_rest = not self._tracks and options.duration_s is None  # then nothing else records
        relay = Relay(far, [], may_rest, options.far_monitor)
        mic, speaker = virtual.controls["input"], virtual.controls["output"]
        if far:
            self._duplex.source = lambda frames: _playable(speaker.gain * far.take(frames))
        else:
            self._connect_file()  # there is none, so this is silence
        self._duplex.listeners.append(lambda block: relay.clean.append(mic.gain * block.clean))
        return ServerHardware(virtual.create(rate), rate, MAX_FAR_CHANNELS, relay, self._inputs)

    def _prepare(self) -> Hardware:
        options, file = self._options, self._file
        rate, channels = DEFAULT_RATE_HZ, 1 if options.far_device is None else MAX_FAR_CHANNELS
        if file:
            channels = file.channels if file.channels <= MAX_FAR_CHANNELS else 1
            rate = file.rate if MIN_RATE_HZ <= file.rate <= MAX_RATE_HZ else rate
        hardware = self._find_hardware(options.rate or rate, channels)
        if options.rate not in (None, hardware.rate):
            message = f"the devices refuse {options.rate} Hz; using {hardware.rate}"
            warnings.warn(message, stacklevel=2)
        if far := self._loopbacks.get("far"):
            channels = min(channels, far.channels)
        self._load_canceller(hardware.rate, min(channels, hardware.channels))
        if not far:
            self._connect_file()
        return hardware

    def _find_hardware(self, rate: int, channels: int) -> Hardware:
        options = self._options
        real = options.input_device, options.output_device
        has_loopback = (options.far_device, options.clean_device) != (None, None)
        if not has_loopback and (found := server_chooser(*real, real_only=options.real_only)):
            chooser, route = found
            return ServerHardware(
                Follower(chooser.route, route), rate, channels, None, self._inputs
            )
        if options.has_far_channel and options.play is None and options.far_device is None:
            devices = {"mic": find_device(options.input_device, "input")}  # another program plays
        else:
            devices = dict(zip(("mic", "speaker"), find_pair(*real), strict=True))
        self._require_channels(devices["mic"])
        if options.far_device is not None:
            devices["far"] = find_device(options.far_device, "input")
        if options.clean_device is not None:
            devices["clean"] = find_device(options.clean_device, "output")
        _refuse_loops(devices)
        wanted = [Port(it, channels if r in ("far", "speaker") else 1) for r, it in devices.items()]
        if self._inputs:
            wanted[0] = Port(devices["mic"], self._inputs, least_channels=self._inputs)
        rate, ports = negotiate(rate, wanted)
        self._loopbacks = dict(zip(devices, ports, strict=True))
        mic, speaker = self._loopbacks.pop("mic"), self._loopbacks.pop("speaker", None)
        return PortAudioHardware(mic, speaker, rate)

    def _require_channels(self, mic: Device) -> None:
        if self._options.channels:
            self._options.channels.require(mic.channels, f'"{mic.name}"')

    def _load_canceller(self, rate: int, played_channels: int) -> None:
        options = self._options
        settings, channels = options.settings, options.channels
        no_playback = (
            "if something does play, check --far-channel" if channels and channels.far else None
        )
        if options.far_monitor:
            mic = channels or Channels([0], [])
            channels = mic._replace(far=[mic.needed + n for n in range(MAX_FAR_CHANNELS)])
            lookahead_ms = min(MAX_LOOKAHEAD_MS, settings.lookahead_ms + MONITOR_LOOKAHEAD_MS)
            settings = replace(settings, lookahead_ms=lookahead_ms)
            no_playback = "if something does play, check --output-device"
        self._duplex = Duplex(rate, played_channels, settings, channels)
        if options.duration_s is not None:
            self._duplex.end_frame = max(1, round(options.duration_s * rate))
        self.monitor = Monitor(rate, options.settings.lookahead_ms, no_playback)
        self._duplex.listeners.append(self.monitor.queue.put)

    def _open_streams(self, stack: ExitStack) -> None:
        buffer_ms, realtime = self._options.buffer_ms, self._options.realtime
        main = self._duplex.open(self._hardware, buffer_ms, realtime)
        self._streams.append(stack.enter_context(main))
        for role, port in self._loopbacks.items():
            process = self._connect_far() if role == "far" else self._connect_clean()
            stream = PortAudioStream([port], self.rate, buffer_ms, process, realtime=realtime)
            self._streams.append(stack.enter_context(closing(stream)))

    def _connect_far(self) -> Callable[[Samples], None]:
        channels = self._duplex.played_channels
        queue = ElasticQueue(self.rate, channels)
        self._duplex.source = queue.take
        return lambda far: queue.put(_playable(remix(far[:, :2], channels)))

    def _connect_clean(self) -> Callable[[Samples], None]:
        queue = ElasticQueue(self.rate, 1)
        self._duplex.listeners.append(lambda block: queue.put(block.clean))
        return lambda out: fill_device(out, queue.take(len(out)))

    def _connect_file(self) -> None:
        playback = Playback(self.rate, self._duplex.played_channels)
        self._duplex.source = playback.take
        if self._file:
            feeder = self._feed(self._file, playback)
            next(feeder)
            self._chores.append(lambda: next(feeder, None))

    def _feed(self, file: AudioFile, playback: Playback) -> Iterator[None]:
        """Keep `playback` supplied, yielding whenever there is nothing to do."""
        for block in file.blocks():
            playback.add(remix(block, self._duplex.played_channels), file.rate)
            while playback.queued_s > _READ_AHEAD_S:
                yield
        while playback.queued_s > 0:
            yield
        if self._options.duration_s is None:
            stats = self.stats
            end_s = self.elapsed_s + (stats.delay_ms or stats.buffer_ms) / 1000 + _RING_OUT_S
            self._duplex.end_frame = round(end_s * self.rate)


def _playable(far: Samples) -> Samples:
    """A copy within full scale and without NaN, whatever the other program has sent."""
    samples: Samples = far.clip(-1, 1)
    samples[np.isnan(samples)] = 0
    return samples


def _refuse_loops(devices: dict[str, Device]) -> None:
    """A loopback driver gives back what it is given, so each needs a role of its own."""
    for loopback, flag in ("far", "--far-device"), ("clean", "--clean-device"):
        for role, device in devices.items():
            if role != loopback and loopback in devices and same_device(device, devices[loopback]):
                raise EchoError(
                    f'"{device.name}" is {flag} and another of the devices too, which would loop;'
                    " name the real ones with --input-device and --output-device,"
                    " and use one loopback device for each direction"
                )
