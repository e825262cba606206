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
from pathlib import Path
from typing import Self

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Device, Direction, choose, list_devices
from echo_ddsaf.live._virtual._pulse import KINDS, pactl, server_devices, server_info

_PREFIX = "echo_ddsaf_"
SPEAKER = f"{_PREFIX}speaker"
MIC = f"{_PREFIX}mic"
_CLEAN = f"{_PREFIX}clean"
_OWN_MODULE = re.compile(rf"^(\d+)\tmodule-[\w-]+\t(?:sink|source)_name={_PREFIX}", re.M)
_CHECK_EVERY_S = 1.0
_APPEAR_S = 5.0  # PipeWire makes a module's devices after it has answered
# Our streams get a name of their own, so that no remembered choice of device applies to them.
# PipeWire neither moves them with the default device nor reconnects them elsewhere.
_STREAM_PROPERTIES = "application.name=echo-ddsaf node.dont-reconnect=true"


def pulse_device(direction: Direction) -> Device:
    """ALSA's `pulse` plug-in, through which PortAudio reaches any device of the server."""
    for device in list_devices(direction):
        if device.name == "pulse":
            return device
    raise EchoError(
        "PortAudio cannot reach the sound server; install ALSA's pulse plug-in"
        " (the package libasound2-plugins, or alsa-plugins-pulseaudio)"
    )


class VirtualDevices:
    """A context manager. Entering clears what a killed run left and chooses the real devices.

    `create` then makes the virtual ones, and leaving removes them.
    """

    def __init__(self, input_device: str | None, output_device: str | None) -> None:
        self._wanted: dict[Direction, str | None] = {"input": input_device, "output": output_device}
        self._checked_at = 0.0

    def __enter__(self) -> Self:
        self._pipewire = "PipeWire" in server_info("Server Name")
        with ExitStack() as stack:
            stack.enter_context(_only_run())
            _remove_modules()
            self.mic, self.speaker = self._choose("input"), self._choose("output")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After a fault the server may be gone, and the first cause is the one to tell.
        with self._stack, suppress(*([EchoError] if kind else [])):
            _remove_modules()

    def create(self, rate: int) -> None:
        # Without norewinds an idle null sink renders 2 s ahead, and a new stream waits that long.
        null = f"rate={rate} format=float32le" + ("" if self._pipewire else " norewinds=1")
        _load("null", "output", SPEAKER, "Echo-cancelled speaker", f"{null} channels=2")
        _load("null", "output", _CLEAN, "echo-ddsaf internal (clean)", f"{null} channels=1")
        mono = f"master={_CLEAN}.monitor channels=1"  # PipeWire's stereo would come out 3 dB up
        _load("remap", "input", MIC, "Echo-cancelled microphone", mono)
        self._source, self._sink = self.mic.name, self.speaker.name
        if not self._pipewire:
            # When the default changes, PulseAudio moves every stream on the old default to the new
            # one, which may be ours. It never moves a filter, so we go through one each way.
            self._source, self._sink = f"{_PREFIX}from_real_mic", f"{_PREFIX}to_real_speaker"
            for name, real in (self._source, self.mic), (self._sink, self.speaker):
                description = f"echo-ddsaf internal ({real.direction})"
                _load("remap", real.direction, name, description, f"master={real.number}")

    @contextmanager
    def route(self, *, real: bool) -> Iterator[None]:
        """Streams opened within this block connect to the real devices, or to the virtual ones."""
        source, sink = (self._source, self._sink) if real else (f"{SPEAKER}.monitor", _CLEAN)
        routed = {"PULSE_SOURCE": source, "PULSE_SINK": sink, "PULSE_PROP": _STREAM_PROPERTIES}
        before = {key: os.environ[key] for key in routed if key in os.environ}
        os.environ.update(routed)
        try:
            yield
        finally:
            for key in routed:
                del os.environ[key]
            os.environ.update(before)

    def check(self) -> None:
        """Raise if a device has gone. The server would quietly move its stream to the default."""
        if time.monotonic() - self._checked_at < _CHECK_EVERY_S:
            return
        self._checked_at = time.monotonic()
        present = _names("input") | _names("output")
        for name in self.speaker.name, self.mic.name, SPEAKER, MIC, self._source, self._sink:
            if name not in present:
                raise EchoError(f'the device "{name}" has gone; connect it and start again')

    def _choose(self, direction: Direction) -> Device:
        deadline = time.monotonic() + _APPEAR_S
        # PipeWire takes a moment to choose a new default after a leftover device has gone.
        while _PREFIX in server_info(f"Default {KINDS[direction].title()}"):
            if time.monotonic() > deadline:
                break
            time.sleep(0.05)
        real = [device for device in server_devices(direction) if _PREFIX not in device.name]
        return choose(self._wanted[direction], real, direction)


def _names(direction: Direction) -> set[str]:
    lines = pactl("list", "short", f"{KINDS[direction]}s").splitlines()
    return {line.split("\t")[1] for line in lines if "\t" in line}


def _load(module: str, direction: Direction, name: str, description: str, options: str) -> None:
    """No text from outside gets here, so nothing needs escaping."""
    kind = KINDS[direction]
    properties = f"{kind}_properties='device.description=\"{description}\"'"
    pactl("load-module", f"module-{module}-{kind}", f"{kind}_name={name}", properties, options)
    deadline = time.monotonic() + _APPEAR_S
    while name not in _names(direction):
        if time.monotonic() > deadline:
            raise EchoError(f"the sound server did not create {name}; restart the server")
        time.sleep(0.05)


def _remove_modules() -> None:
    for number in reversed(_OWN_MODULE.findall(pactl("list", "short", "modules"))):
        try:
            pactl("unload-module", number)
        except EchoError:  # a filter leaves by itself when its master does
            if number in _OWN_MODULE.findall(pactl("list", "short", "modules")):
                raise


@contextmanager
def _only_run() -> Iterator[None]:
    """Hold a lock that ends with the process, to tell a running owner from a killed one."""
    if sys.platform == "win32":
        raise EchoError("--virtual needs Linux; use --far-device and --clean-device")
    import fcntl

    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir())
    with (folder / f"echo-ddsaf-{os.getuid()}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EchoError("another `live --virtual` is running; stop it first") from None
        yield
