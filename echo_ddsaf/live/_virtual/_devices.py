"""The virtual loudspeaker and microphone that `live --virtual` offers to other programs.

programs -> echo_ddsaf_speaker -> its monitor -> [far]   -> real loudspeaker
programs <- echo_ddsaf_mic <- echo_ddsaf_clean <- [clean] <- real microphone
"""

import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Literal, Self

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import (
    DIRECTIONS,
    OWN_PREFIX,
    Chooser,
    Device,
    Direction,
    Follower,
    NoServerError,
    Route,
    Server,
    ask_server,
)
from echo_ddsaf.live._virtual._controls import Controls, quieter
from echo_ddsaf.live._virtual._defaults import (
    Defaults,
    forget_defaults,
    save_defaults,
    saved_defaults,
)

FarFrom = Literal["speaker", "monitor", "microphone"]  # only the first has a virtual loudspeaker

SPEAKER = f"{OWN_PREFIX}speaker"
MIC = f"{OWN_PREFIX}mic"
_CLEAN = f"{OWN_PREFIX}clean"
_OFFERED: dict[Direction, str] = {"input": MIC, "output": SPEAKER}
_OWN_MODULE = re.compile(rf"(?:sink|source)_name=({OWN_PREFIX}\w+)")
_LONG_ANSWER_S = 12.0  # a question that waits several times for the server to settle


class VirtualDevices:
    """A context manager. Entering clears what a killed run left and chooses the real devices.

    `create` then makes the virtual ones, and leaving removes them. With `wait`, neither the server
    nor the real devices need be there yet. `far_from` is where the reference comes from.
    """

    def __init__(
        self,
        mic: str | None,
        speaker: str | None,
        *,
        make_default: bool,
        wait: bool,
        far_from: FarFrom = "speaker",
    ) -> None:
        self._chooser = Chooser(mic, speaker, real_only=True)
        self._make_default, self._wait = make_default, wait
        self._far_from = far_from
        self._offered = {
            way: it for way, it in _OFFERED.items() if it == MIC or far_from == "speaker"
        }
        self.controls = {direction: Controls() for direction in DIRECTIONS}
        self._is_cleared = False
        self._claimed: set[Direction] = set()
        self._saved: Defaults | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(_only_run())
            with self._patience():
                ask_server(self._prepare, _LONG_ANSWER_S)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        # Without the server its modules are gone too, and the next run puts the defaults back.
        with self._stack, suppress(NoServerError):
            ask_server(self._remove, _LONG_ANSWER_S)

    def create(self, rate: int) -> Follower:
        """The follower, once it is started, makes them again whenever the server has lost them."""
        self._rate = rate
        route = Route()
        with self._patience():
            route = ask_server(self._create, _LONG_ANSWER_S)
        return Follower(self._maintain, route, clients=True)

    def _patience(self) -> suppress:
        return suppress(*([NoServerError] if self._wait else []))

    def _prepare(self, server: Server) -> None:
        self._clear(server)
        if not self._wait:
            self._chooser.require(server)

    def _clear(self, server: Server) -> None:
        devices = _all_devices(server)
        for direction, name in _OFFERED.items():
            if name in devices:  # a killed run's, which the user may have turned down since
                self.controls[direction].level = devices[name].level
        if saved := saved_defaults():
            # After a restart of the server, nothing shows whether it still prefers our devices.
            _restore(server, saved, always=not _own_modules(server))
            self._chooser.defaults = saved
            forget_defaults()
        _unload(server)
        server.settle(lambda: not any(_is_own(device) for device in _all_devices(server).values()))
        self._is_cleared = True

    def _create(self, server: Server) -> Route:
        if not server.settle(lambda: self._maintain(server).clean and MIC in _all_devices(server)):
            raise EchoError(f"the sound server did not create {MIC}; restart the server")
        return self._maintain(server)

    def _maintain(self, server: Server) -> Route:
        if not self._is_cleared:
            self._clear(server)
        loaded = set(_own_modules(server).values())
        if _CLEAN not in loaded:  # the server has restarted
            self._chooser.unchosen |= self._claimed
        seen = {name for name, device in _all_devices(server).items() if device.default}
        route = self._chooser.route(server)  # first, since new devices can change the defaults
        self._load_missing(server, loaded)
        devices = _all_devices(server)
        for direction, real in zip(DIRECTIONS, route[:2], strict=True):
            pair = real and devices.get(real.name), devices.get(_OFFERED[direction])
            self.controls[direction].keep(server, *pair)
        if self._make_default:
            self._claim_defaults(server, devices, seen)
        return self._completed(route, server, devices)

    def _completed(self, route: Route, server: Server, devices: dict[str, Device]) -> Route:
        monitored = {"speaker": devices.get(SPEAKER), "monitor": route.speaker}.get(self._far_from)
        hidden = route.speaker if self._far_from == "speaker" else None

        def programs(device: Device | None) -> tuple[str, ...]:
            on_it = (
                [it for it in clients[device.direction] if it.device == device.number]
                if device
                else []
            )
            return tuple(it.program for it in on_it if not it.role)

        clients = {direction: server.clients(direction) for direction in DIRECTIONS}
        return route._replace(
            far=devices.get(f"{monitored.name}.monitor") if monitored else None,
            clean=devices.get(_CLEAN),
            is_recorded=bool(programs(devices.get(MIC))),
            is_played=bool(programs(monitored)),
            strays=programs(hidden),
        )

    def _load_missing(self, server: Server, loaded: set[str]) -> None:
        # Without norewinds an idle null sink renders 2 s ahead, and a new stream waits that long.
        null = f"rate={self._rate} format=float32le" + (
            "" if server.is_pipewire else " norewinds=1"
        )
        # The speaker comes first: with no real sink left, a server falls back on the earliest.
        if SPEAKER not in loaded and self._far_from == "speaker":
            _load(server, "null-sink", SPEAKER, "Echo-cancelled speaker", f"{null} channels=2")
            self._note_new("output")
        if _CLEAN not in loaded:
            _load(server, "null-sink", _CLEAN, "echo-ddsaf internal", f"{null} channels=1")
        if MIC not in loaded and _CLEAN in _all_devices(server):
            mono = f"master={_CLEAN}.monitor channels=1"  # PipeWire's stereo would come out 3 dB up
            _load(server, "remap-source", MIC, "Echo-cancelled microphone", mono)
            self._note_new("input")

    def _note_new(self, direction: Direction) -> None:
        self._claimed.discard(direction)
        self.controls[direction].forget_devices()

    def _claim_defaults(self, server: Server, devices: dict[str, Device], seen: set[str]) -> None:
        """A new real default is followed, and so replaced again; beside a named device it stays.

        One that is not among the defaults `seen` before routing is left for the next round.
        """
        if self._saved != self._chooser.defaults:
            self._saved = dict(self._chooser.defaults)
            save_defaults(self._saved)
        for direction, name in self._offered.items():
            if name in devices and devices[name].default:
                self._chooser.unchosen.discard(direction)
            defaults = {d.name for d in devices.values() if d.default and d.direction == direction}
            is_followed = self._chooser.wanted[direction] is None and defaults <= seen
            if name in devices and (
                direction not in self._claimed or (is_followed and not devices[name].default)
            ):
                server.set_default(direction, name)
                self._claimed.add(direction)

    def _remove(self, server: Server) -> None:
        devices = _all_devices(server)
        for controls in self.controls.values():
            controls.part(server, devices)
        if self._saved is not None:
            _restore(server, self._chooser.defaults, always=False)
            forget_defaults()
        _unload(server)


def _is_own(device: Device) -> bool:
    return device.name.startswith(OWN_PREFIX)


def _all_devices(server: Server) -> dict[str, Device]:
    return {device.name: device for way in DIRECTIONS for device in server.devices(way)}


def _own_modules(server: Server) -> dict[int, str]:
    """The device that each has made, by the module's number."""
    found = {number: _OWN_MODULE.match(text) for number, text in server.modules().items()}
    return {number: match[1] for number, match in found.items() if match}


def _load(server: Server, module: str, name: str, description: str, options: str) -> None:
    """No text from outside gets here, so nothing needs escaping."""
    kind = module.partition("-")[2]
    # WirePlumber would restore an earlier run's mute and volume a moment later, as if the user had.
    # Releases that overlook the first property go by the second, which they have never seen.
    fresh = f"state.restore-props=false application.id={name}.{time.time_ns()}"
    properties = f"{kind}_properties='device.description=\"{description}\" {fresh}'"
    server.load(f"module-{module}", f"{kind}_name={name} {properties} {options}")


def _unload(server: Server) -> None:
    for number in reversed(_own_modules(server)):
        server.unload(number)


def _restore(server: Server, defaults: Defaults, *, always: bool) -> None:
    """Unless `always`, a default that is no longer ours is the user's choice, and stays.

    The device that takes over from ours, which need not be the one behind it, is no louder.
    """
    for direction in DIRECTIONS:
        devices = server.devices(direction)
        present = [it for name in defaults[direction] for it in devices if it.name == name]
        ours = next((it for it in devices if it.default and _is_own(it)), None)
        if present and ours:
            server.set_level(present[0], quieter(present[0].level, ours.level))
        if present and (always or ours):
            server.set_default(direction, present[0].name)
            server.settle(partial(_has_real_default, server, direction))


def _has_real_default(server: Server, direction: Direction) -> bool:
    return any(device.default and not _is_own(device) for device in server.devices(direction))


@contextmanager
def _only_run() -> Iterator[None]:
    """Hold a lock that ends with the process, to tell a running owner from a killed one."""
    if sys.platform != "linux":
        raise EchoError("--virtual needs Linux; use --far-device and --clean-device")
    import fcntl

    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir())
    with (folder / f"echo-ddsaf-{os.getuid()}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EchoError(
                "another `live --virtual` is running; stop it first,"
                " or if it is the service, run `echo-ddsaf service remove`"
            ) from None
        yield
