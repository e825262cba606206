"""`echo-ddsaf devices`."""

from contextlib import suppress
from dataclasses import asdict

from echo_ddsaf._errors import EchoError
from echo_ddsaf.cli._common import JsonOption, print_json
from echo_ddsaf.live._devices import DIRECTIONS, list_devices, missing_device
from echo_ddsaf.live._virtual import server_devices

_TITLES = {"devices": "{}", "server_devices": "{} of the sound server, for --virtual"}


def devices(as_json: JsonOption = False) -> None:
    """List the microphones and loudspeakers that `live` can use."""
    found = {"devices": [device for way in DIRECTIONS for device in list_devices(way)]}
    if not found["devices"]:
        raise missing_device("input or output")
    found["server_devices"] = []
    with suppress(EchoError):  # many computers have no such server
        found["server_devices"] = [device for way in DIRECTIONS for device in server_devices(way)]
    if as_json:
        print_json({key: [asdict(device) for device in group] for key, group in found.items()})
        return
    for key, group in found.items():
        for direction in DIRECTIONS:
            if listed := [device for device in group if device.direction == direction]:
                print(_TITLES[key].format(f"{direction.title()}s") + ":")
            for device in listed:
                default = ", default" if device.default else ""
                print(f"  {device}, {device.channels} ch, {device.rate_hz} Hz{default}")
