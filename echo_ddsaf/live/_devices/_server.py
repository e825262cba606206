"""The devices, defaults and modules of PulseAudio, or of PipeWire's PulseAudio service."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices._device import Device, Direction, Level

Answer = TypeVar("Answer")

KINDS: dict[Direction, str] = {"input": "source", "output": "sink"}
_OWN_ID = "echo-ddsaf."
_ANSWER_S = 5.0  # a working server answers within milliseconds, even on a busy machine
_SETTLE_S = 3.0  # PipeWire makes a module's devices, and changes a default, after it has answered
_SETTLE_LEVEL_S = 0.5  # a level likewise, but a device may refuse one for good


class NoServerError(EchoError):
    """The sound server cannot be reached, or has refused a request."""


class Client(NamedTuple):
    """A stream that records or plays, and is not paused."""

    device: int
    role: str | None  # if it is one of ours
    program: str


def _is_pipewire(info: Any) -> bool:
    return "PipeWire" in info.server_name


class Server:
    """One connection, for one thread. Every call waits for ever if the server is frozen."""

    def __init__(self, pulse: Any, library: Any) -> None:
        self._pulse, self._library = pulse, library
        self._changed = False
        self._listed: dict[Direction, list[Device]] = {}

    @property
    def is_pipewire(self) -> bool:
        return _is_pipewire(self._pulse.server_info())

    def devices(self, direction: Direction) -> list[Device]:
        """Its sources or sinks. `detail` is the description that desktops show.

        Asking takes milliseconds, so the answer is kept until the next wait or change.
        """
        if not self._listed:
            info = self._pulse.server_info()
            self._listed = {way: self._list(way, info) for way in KINDS}
        return self._listed[direction]

    def settle(self, condition: Callable[[], object], timeout_s: float = _SETTLE_S) -> bool:
        """Wait for the server to do what it has agreed to. False if it does not."""
        deadline = time.monotonic() + timeout_s
        while True:
            self._listed = {}
            if (met := bool(condition())) or time.monotonic() > deadline:
                return met
            time.sleep(0.02)

    def _list(self, direction: Direction, info: Any) -> list[Device]:
        kind = KINDS[direction]
        default = getattr(info, f"default_{kind}_name")
        return [
            Device(
                found.index,
                found.name,
                found.description or found.name,
                direction,
                found.channel_count,
                found.rate_hz,
                found.name == default,
                Level(bool(found.mute), round(max(found.volume.values, default=1), 3)),
                ",".join(found.channel_list),
                _is_pipewire(info),
            )
            for found in getattr(self._pulse, f"{kind}_list")()
        ]

    def current(self, device: Device) -> Device | None:
        """The device as it is now, unless it has gone."""
        return next((it for it in self.devices(device.direction) if it.name == device.name), None)

    def set_level(self, device: Device, level: Level) -> Device:
        """The device with as much of `level` as it has taken. Its channels keep their balance."""
        pulse, kind = self._pulse, KINDS[device.direction]
        with suppress(self._library.PulseOperationFailed, self._library.PulseIndexError):
            if level.muted != device.level.muted:
                getattr(pulse, f"{kind}_mute")(device.number, level.muted)
                device = self._settled(device, muted=level.muted)
            if level.volume != device.level.volume:
                volume = getattr(pulse, f"get_{kind}_by_name")(device.name).volume
                top = max(volume.values)
                volume.values = [level.volume * (it / top if top else 1) for it in volume.values]
                getattr(pulse, f"{kind}_volume_set")(device.number, volume)
                device = self._settled(device, volume=level.volume)
        return device

    def _settled(self, device: Device, **change: Any) -> Device:
        (field,) = change

        def has_moved() -> bool:
            now = self.current(device)
            return not now or getattr(now.level, field) != getattr(device.level, field)

        is_taken = self.settle(has_moved, _SETTLE_LEVEL_S)
        return replace(device, level=device.level._replace(**change)) if is_taken else device

    def clients(self, direction: Direction) -> list[Client]:
        pulse = self._pulse
        streams = pulse.source_output_list() if direction == "input" else pulse.sink_input_list()
        return [
            Client(
                getattr(stream, KINDS[direction]),
                stream.proplist.get("application.id", "").partition(_OWN_ID)[2] or None,
                stream.proplist.get("application.name") or stream.name,
            )
            for stream in streams
            if not stream.corked
        ]

    def set_default(self, direction: Direction, name: str) -> None:
        getattr(self._pulse, f"{KINDS[direction]}_default_set")(name)
        self._listed = {}

    def modules(self) -> dict[int, str]:
        """The arguments of each module, by its number."""
        return {module.index: module.argument or "" for module in self._pulse.module_list()}

    def load(self, module: str, arguments: str) -> None:
        self._pulse.module_load(module, arguments)
        self._listed = {}

    def unload(self, number: int) -> None:
        self._listed = {}
        try:
            self._pulse.module_unload(number)
        except self._library.PulseError:  # a filter leaves by itself when its master does
            if number in self.modules():
                raise

    def subscribe(self, *, clients: bool) -> None:
        self._pulse.event_callback_set(self._note)
        streams = ("sink_input", "source_output") if clients else ()
        self._pulse.event_mask_set("sink", "source", "server", *streams)

    def wait_for_change(self, timeout_s: float) -> bool:
        """Whether anything that was subscribed to has changed since the last call."""
        if not self._changed:
            self._pulse.event_listen(timeout_s)
        changed, self._changed = self._changed, False
        self._listed = {}
        return changed

    def _note(self, _event: object) -> None:
        self._changed = True
        raise self._library.PulseLoopStop


@contextmanager
def connect() -> Iterator[Server]:
    library = _pulsectl()
    try:
        with library.Pulse("echo-ddsaf") as pulse:
            yield Server(pulse, library)
    except (library.PulseError, library.PulseDisconnected, library._pulsectl.pa.CallError) as error:
        cause = str(error) if str(error).startswith("Failed") else type(error).__name__
        raise NoServerError(
            f"the sound server cannot be used ({cause});"
            " check that PulseAudio or PipeWire's PulseAudio service is running"
        ) from None


def ask_server(question: Callable[[Server], Answer], timeout_s: float = _ANSWER_S) -> Answer:
    """Connect and ask in another thread, which a frozen server may keep and Ctrl-C cannot cut."""
    answer: Future[Answer] = Future()

    def ask() -> None:
        try:
            with connect() as server:
                result = question(server)
            answer.set_result(result)
        except Exception as error:
            answer.set_exception(error)

    _pulsectl()  # loading it is no part of the server's time
    threading.Thread(target=ask, name="echo-ddsaf question", daemon=True).start()
    try:
        return answer.result(timeout_s)
    except TimeoutError:
        raise NoServerError("the sound server does not answer; restart it") from None


def server_devices(direction: Direction) -> list[Device]:
    return ask_server(lambda server: server.devices(direction))


def _pulsectl() -> Any:
    if sys.platform != "linux":
        raise NoServerError("--virtual needs Linux; use --far-device and --clean-device")
    try:
        import pulsectl  # type: ignore[import-untyped]
    except OSError:
        raise NoServerError(
            "the sound server's library is missing; install it, on Debian or Ubuntu with"
            " `apt install libpulse0`, on Fedora with `dnf install pulseaudio-libs`"
        ) from None
    # pulsectl keeps `sample_spec` as a view of memory that libpulse frees after the callback.
    for info in pulsectl.PulseSinkInfo, pulsectl.PulseSourceInfo:
        info._init_from_struct = _copy_rate
    return pulsectl


def _copy_rate(info: Any, struct: Any) -> None:
    info.rate_hz = struct.sample_spec.rate
