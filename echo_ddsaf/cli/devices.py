"""`echo-ddsaf devices`."""

from contextlib import suppress

from echo_ddsaf._errors import EchoError
from echo_ddsaf.cli._common import JsonOption, print_json
from echo_ddsaf.live._devices import (
    DIRECTIONS,
    Device,
    list_devices,
    missing_device,
    server_devices,
)

_TITLES = {"devices": "{}", "server_devices": "{} of the sound server"}
_JSON_KEYS = "number", "name", "detail", "direction", "channels", "rate_hz", "default"


def devices(as_json: JsonOption = False) -> None:
    """List the microphones and loudspeakers that `live` can use."""
    found: dict[str, list[Device]] = {"devices": [], "server_devices": []}
    with suppress(EchoError):  # many computers have no such server
        found["server_devices"] = [device for way in DIRECTIONS for device in server_devices(way)]
    with suppress(*([EchoError] if found["server_devices"] else [])):  # it needs no PortAudio
        found["devices"] = [device for way in DIRECTIONS for device in list_devices(way)]
    if not any(found.values()):
        raise missing_device("input or output")
    if as_json:
        print_json({key: list(map(_entry, group)) for key, group in found.items()})
        return
    for key, group in found.items():
        for direction in DIRECTIONS:
            if listed := [device for device in group if device.direction == direction]:
                print(_TITLES[key].format(f"{direction.title()}s") + ":")
            for device in listed:
                default = ", default" if device.default else ""
                print(f"  {device}, {device.channels} ch, {device.rate_hz} Hz{default}")


def _entry(device: Device) -> dict[str, object]:
    return {key: getattr(device, key) for key in _JSON_KEYS}
