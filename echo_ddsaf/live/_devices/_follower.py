"""Keeps choosing the sound server's devices, as they come and go and its defaults change."""

import os
import sys
import threading
from collections.abc import Callable
from typing import NamedTuple

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices._device import (
    DIRECTIONS,
    OWN_PREFIX,
    Device,
    Direction,
    bad_choice,
    matching,
)
from echo_ddsaf.live._devices._portaudio import list_devices, portaudio
from echo_ddsaf.live._devices._server import KINDS, NoServerError, Server, ask_server, connect

_LISTEN_S = 0.25  # how soon the thread notices that it should end
_RECONNECT_S = 0.25
_WAKING_S = 0.1  # questions would hold the server up while it opens the microphone
_DUMMY = "auto_null"  # what a server offers while it has no sound card
_REMEMBERED_DEFAULTS = 16  # more devices than anyone switches between


class Route(NamedTuple):
    """The device for each stream, or None while there is none."""

    mic: Device | None = None
    speaker: Device | None = None
    far: Device | None = None
    clean: Device | None = None
    has_server: bool = False
    is_recorded: bool = False  # a program records from the virtual microphone
    is_played: bool = False  # a program plays to the device that `far` monitors, if only silence
    strays: tuple[str, ...] = ()  # programs that play past the virtual loudspeaker


class Chooser:
    """Picks the named device, or else the default. With `real_only`, never a virtual one.

    A named device is waited for while it is away. While the default is a virtual device, the
    latest real default that is present takes its place.
    """

    def __init__(
        self, mic: int | str | None, speaker: int | str | None, *, real_only: bool
    ) -> None:
        self.wanted: dict[Direction, int | str | None] = {"input": mic, "output": speaker}
        self.defaults: dict[Direction, list[str]] = {"input": [], "output": []}  # the best first
        self.unchosen: set[Direction] = set()  # where the default is only the server's fallback
        self._names: dict[Direction, str] = {}  # a device keeps its name, but not its number
        self._real_only = real_only

    def require(self, server: Server) -> Route:
        """As `route`, but a device that is missing is an error."""
        route = self.route(server)
        for direction, device in zip(DIRECTIONS, route[:2], strict=True):
            if device is None:
                listed = self._usable(server.devices(direction))
                raise bad_choice(self.wanted[direction], listed, direction)
        return route

    def route(self, server: Server) -> Route:
        mic, speaker = (self._pick(server, direction) for direction in DIRECTIONS)
        return Route(mic, speaker, has_server=True)

    def _usable(self, devices: list[Device]) -> list[Device]:
        unreal = (OWN_PREFIX, _DUMMY) if self._real_only else ()
        return [device for device in devices if not device.name.startswith(unreal)]

    def _pick(self, server: Server, direction: Direction) -> Device | None:
        devices = self._usable(server.devices(direction))
        present = {device.name: device for device in devices}
        default = next((device for device in devices if device.default), None)
        if direction in self.unchosen and present.keys() & set(self.defaults[direction]):
            default = None
        if default:
            self._remember(default, present)
        if (wanted := self.wanted[direction]) is not None:
            if direction not in self._names and len(matches := matching(wanted, devices)) == 1:
                self._names[direction] = matches[0].name
            return present.get(self._names.get(direction, ""))
        earlier = [present[name] for name in self.defaults[direction] if name in present]
        if default or earlier:
            return default or earlier[0]
        role = "mic" if direction == "input" else "speaker"
        behind_virtual = [it.device for it in server.clients(direction) if it.role == role]
        others = [device for device in devices if device.number in behind_virtual]
        others += [device for device in devices if not device.name.endswith(".monitor")]
        return others[0] if others else None

    def _remember(self, default: Device, present: dict[str, Device]) -> None:
        """A default that only stands in for an unplugged one ranks below it."""
        names = self.defaults[default.direction]
        rank = next((at for at, name in enumerate(names) if name in present), len(names))
        ranked = dict.fromkeys([*names[:rank], default.name, *names[rank:]])
        self.defaults[default.direction] = list(ranked)[:_REMEMBERED_DEFAULTS]


def server_chooser(
    mic: int | str | None, speaker: int | str | None, *, real_only: bool = False
) -> tuple[Chooser, Route] | None:
    """The sound server's devices, or None if these are PortAudio's to open.

    They are PortAudio's if there is no server, if either is a number or one of its names, or if
    the program has changed `sounddevice.default.device`.
    """
    named = {way: it for way, it in zip(DIRECTIONS, (mic, speaker), strict=True) if it is not None}
    if sys.platform != "linux" or any(_is_portaudios(it, way) for way, it in named.items()):
        return None
    if len(named) < len(DIRECTIONS) and _has_own_default():
        return None
    mic, speaker = (
        named.get(way, os.environ.get(f"PULSE_{KINDS[way].upper()}") or None) for way in DIRECTIONS
    )
    chooser = Chooser(mic, speaker, real_only=real_only)
    try:
        return chooser, ask_server(chooser.require)
    except NoServerError:
        return None
    except EchoError as error:
        if not named:  # PortAudio may know a sound card that the server does not
            return None
        others = dict.fromkeys(str(device) for way in named for device in _portaudio_devices(way))
        also = f"; or, of PortAudio's, {' | '.join(others)}" if others else ""
        raise EchoError(f"{error}{also}") from None


def _portaudio_devices(direction: Direction) -> list[Device]:
    try:
        return list_devices(direction)
    except EchoError:
        return []


def _is_portaudios(wanted: int | str, direction: Direction) -> bool:
    return str(wanted).isdecimal() or bool(matching(wanted, _portaudio_devices(direction)))


def _has_own_default() -> bool:
    if "sounddevice" not in sys.modules:
        return False
    library = portaudio()
    host = library.query_hostapis(library.default.hostapi)
    return any(library.default.device[way] != host[f"default_{way}_device"] for way in DIRECTIONS)


class Follower:
    """A thread that calls `plan` after each change on the server, and keeps its result in `route`.

    It connects again for as long as the server is away. With `clients`, a program that starts or
    stops a stream is a change too.
    """

    def __init__(
        self, plan: Callable[[Server], Route], route: Route, *, clients: bool = False
    ) -> None:
        self.route = route
        self.changed = threading.Event()  # for one other thread to wait for, and clear
        self._clients = clients
        self.fault: Exception | None = None
        self._plan = plan
        self._stopping = threading.Event()
        self.thread = threading.Thread(target=self._run, name="echo-ddsaf devices", daemon=True)

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                with connect() as server:
                    self._follow(server)
            except NoServerError:
                self.route = Route()
                self._stopping.wait(_RECONNECT_S)
            except Exception as error:
                self.fault = error
                return

    def _follow(self, server: Server) -> None:
        server.subscribe(clients=self._clients)
        changed = True
        while not self._stopping.is_set():
            if changed:
                before, self.route = self.route, self._plan(server)
                self.changed.set()
                if self.route.is_recorded and not before.is_recorded:
                    self._stopping.wait(_WAKING_S)
            changed = server.wait_for_change(_LISTEN_S)
