"""Where PortAudio's host APIs differ in what they need."""

import ctypes
import re
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from echo_ddsaf.live._devices._device import Device

_BUFFER_MS = 80.0  # PortAudio cannot grow a buffer once it is open, so this one is ample
_HOST_BUFFERS_MS = {
    # It makes each block as long as the latency asked for, and its thread is real-time already.
    "Core Audio": 20.0,
    "MME": 90.0,  # what PortAudio itself calls low latency there
}
_CABLE_END = re.compile(r"^(CABLE\S*) (?:In|Out)put\b")  # VB-Cable names its two ends apart
_PRIVACY_SETTINGS = {
    "darwin": "System Settings > Privacy & Security > Microphone",
    "win32": "Settings > Privacy & security > Microphone",
}


def host_buffer_ms(device: Device) -> float:
    return _HOST_BUFFERS_MS.get(device.detail, _BUFFER_MS)


def host_settings(library: Any, device: Device) -> Any:
    """In shared mode WASAPI takes only its mixer's rate, unless it is allowed to convert."""
    return library.WasapiSettings(auto_convert=True) if "WASAPI" in device.detail else None


def bears_real_time(device: Device) -> bool:
    """Whether PortAudio's thread may be raised: only for a sound card that ALSA opens directly.

    Behind a plug-in it spins until the plug-in's own thread has run, which it would then keep from
    the core. JACK's thread is real-time already.
    """
    return device.detail == "ALSA" and "(hw:" in device.name


def same_device(first: Device, second: Device) -> bool:
    """Whether two entries are one device: in two host APIs, or as the two ends of a cable."""
    names = [_CABLE_END.sub(r"\1", device.name).casefold() for device in (first, second)]
    if first.direction == second.direction and first.detail == second.detail:
        return replace(first, default=False) == replace(second, default=False)
    return (
        names[0] == names[1]
        or (first.is_cut and names[1].startswith(names[0]))
        or (second.is_cut and names[0].startswith(names[1]))
    )


def privacy_advice() -> str | None:
    """Where this system lets a program use the microphone, if it asks at all."""
    settings = _PRIVACY_SETTINGS.get(sys.platform)
    return settings and f"allow this program, or its terminal, in {settings}"


@cache
def share_com() -> None:
    """Let any thread open and start a stream on Windows.

    WASAPI and DirectSound need COM, which PortAudio sets up only in the thread that loaded it.
    This call puts every thread that has no COM apartment into a shared one, and changes no other.
    """
    with suppress(AttributeError, OSError):  # only Windows has `windll`
        getattr(ctypes, "windll").ole32.CoIncrementMTAUsage(ctypes.byref(ctypes.c_void_p()))  # noqa: B009
