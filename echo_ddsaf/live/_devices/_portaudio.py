"""PortAudio's devices: listing them, choosing one, and finding a format that they take."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from echo_ddsaf._errors import EchoError
from echo_ddsaf._settings import MAX_RATE_HZ, MIN_RATE_HZ
from echo_ddsaf.live._devices._device import Device, Direction, bad_choice, matching
from echo_ddsaf.live._devices._hosts import host_settings, same_device
from echo_ddsaf.live._limits import DEFAULT_RATE_HZ

_USUAL_RATES_HZ = (DEFAULT_RATE_HZ, 44_100, 32_000, 16_000, 96_000, 88_200, 24_000, 22_050, 8_000)


@dataclass(frozen=True)
class Port:
    """A device and the number of channels to open it with."""

    device: Device
    channels: int
    least_channels: int = 1  # that will do, if the device refuses `channels`


def portaudio() -> Any:
    """The sounddevice module. Importing it loads and starts PortAudio, which can fail."""
    try:
        import sounddevice
    except OSError as error:
        raise EchoError(
            f"live audio needs PortAudio ({error}); install it, on Debian or Ubuntu with"
            " `apt install libportaudio2`, on Fedora with `dnf install portaudio`"
        ) from None
    except Exception as error:  # PortAudioError, whose class the failed import takes with it
        raise EchoError(f"{error}; check that the sound server is running") from None
    return sounddevice


def list_devices(direction: Direction) -> list[Device]:
    library = portaudio()
    apis = library.query_hostapis()
    return [
        Device(
            found["index"],
            found["name"],
            apis[found["hostapi"]]["name"],
            direction,
            found[f"max_{direction}_channels"],
            round(found["default_samplerate"]),
            found["index"] == library.default.device[direction],
        )
        for found in library.query_devices()
        if found[f"max_{direction}_channels"] > 0
    ]


def find_device(wanted: int | str | None, direction: Direction) -> Device:
    return _candidates(wanted, direction)[0]


def find_pair(mic: int | str | None, speaker: int | str | None) -> tuple[Device, Device]:
    """A microphone and a loudspeaker of one host API, since one stream cannot span two."""
    mics, speakers = _candidates(mic, "input"), _candidates(speaker, "output")
    # The choice that says most keeps its host API: a named device, and of two the microphone.
    for pair in [
        *product(mics, speakers),
        *(product(mics, _stand_ins(speakers[0], speaker)) if mic is not None else []),
        *((twin, named) for named in speakers for twin in _stand_ins(mics[0], mic)),
    ]:
        if pair[0].detail == pair[1].detail:
            return pair
    raise EchoError(
        f"{mics[0]} and {speakers[0]} cannot share a stream;"
        " choose an input and an output of the same host API"
    )


def _candidates(wanted: int | str | None, direction: Direction) -> list[Device]:
    """One device, as each host API that tells it from the others lists it; the default API first.

    Windows lists every device once for each host API.
    """
    devices = list_devices(direction)
    matches = matching(wanted, devices)
    whole = [device for device in matches if not device.is_cut] or matches
    if not matches or not all(same_device(device, whole[0]) for device in whole):
        raise bad_choice(wanted, devices, direction)
    apis = [device.detail for device in matches]
    usual = next((device.detail for device in devices if device.default), None)
    sure = [d for d in matches if apis.count(d.detail) == 1 and same_device(d, whole[0])]
    if not sure:
        raise bad_choice(wanted, devices, direction)
    return sorted(sure, key=lambda device: device.detail != usual)


def _stand_ins(device: Device, wanted: int | str | None) -> list[Device]:
    """The same device in the other host APIs, or if none was asked for, their defaults."""
    devices = list_devices(device.direction)
    if wanted is None:
        key = f"default_{device.direction}_device"
        numbers = [api[key] for api in portaudio().query_hostapis()]
        return [other for other in devices if other.number in numbers]
    twins = [other for other in devices if same_device(other, device)]
    apis = [twin.detail for twin in twins]
    return [twin for twin in twins if apis.count(twin.detail) == 1]


def negotiate(rate: int, wanted: Sequence[Port]) -> tuple[int, list[Port]]:
    """A rate that all the devices take and a channel count for each, as near as possible."""
    native = [port.device.rate_hz for port in wanted]
    for candidate in dict.fromkeys([rate, *native, *_USUAL_RATES_HZ]):
        if MIN_RATE_HZ <= candidate <= MAX_RATE_HZ:
            taken = [port for asked in wanted if (port := _nearest_port(asked, candidate))]
            if len(taken) == len(wanted):
                return candidate, taken
    names = " and ".join(dict.fromkeys(f'"{port.device.name}"' for port in wanted))
    raise EchoError(
        f"cannot open {names} at any one rate from {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz;"
        " close other programs that use the sound card, or choose other devices"
    )


def _nearest_port(wanted: Port, rate: int) -> Port | None:
    library, device = portaudio(), wanted.device
    check = getattr(library, f"check_{device.direction}_settings")
    for channels in dict.fromkeys([wanted.channels, 2, 1, device.channels]):
        if channels < wanted.least_channels:
            continue
        try:
            check(device.number, channels, "float32", host_settings(library, device), rate)
        except library.PortAudioError:
            continue
        return Port(device, channels)
    return None
