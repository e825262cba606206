"""A device, and how a user's number or text picks one from a list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from echo_ddsaf._errors import EchoError

Direction = Literal["input", "output"]
DIRECTIONS: tuple[Direction, ...] = ("input", "output")
OWN_PREFIX = "echo_ddsaf_"  # of the virtual devices' names

_MME_NAME_CHARACTERS = 31  # its structures hold 32, with the terminator


class Level(NamedTuple):
    """A sound server's controls of a device."""

    muted: bool = False
    volume: float = 1.0  # of its loudest channel, in whole thousandths


@dataclass(frozen=True)
class Device:
    """One direction of a device."""

    number: int
    name: str
    detail: str  # PortAudio's host API, or the sound server's description
    direction: Direction
    channels: int
    rate_hz: int
    default: bool
    # Only a sound server tells these.
    level: Level = Level()  # noqa: RUF009
    channel_map: str = ""
    is_pipewire: bool = False

    def __str__(self) -> str:
        return f"{self.number}: {self.name} ({self.detail})"

    @property
    def is_cut(self) -> bool:
        """Whether the name may be only the start of the one that the system shows."""
        return self.detail == "MME" and len(self.name) == _MME_NAME_CHARACTERS

    def is_called(self, name: str) -> bool:
        own, name = self.name.casefold(), name.casefold()
        return name == own or (self.is_cut and name.startswith(own))


def missing_device(kind: str) -> EchoError:
    return EchoError(
        f"there is no audio {kind} device; connect one, or start the sound server"
        " (on Linux PortAudio reaches it through the package libasound2-plugins)"
    )


def matching(wanted: int | str | None, devices: Sequence[Device]) -> list[Device]:
    """The devices with this number, or with this text in their name; for None, the default."""
    text = str(wanted).casefold()
    if wanted is None:
        return [device for device in devices if device.default]
    if text.isdecimal():
        return [device for device in devices if device.number == int(text)]
    labels = {device: f"{device.name} ({device.detail})".casefold() for device in devices}
    return (
        [device for device in devices if text == labels[device]]
        or [device for device in devices if device.is_called(text)]
        or [device for device in devices if text in labels[device]]
    )


def choose(wanted: int | str | None, devices: Sequence[Device], direction: Direction) -> Device:
    """The one device that matches."""
    matches = matching(wanted, devices)
    if len(matches) != 1:
        raise bad_choice(wanted, devices, direction)
    return matches[0]


def bad_choice(
    wanted: int | str | None, devices: Sequence[Device], direction: Direction
) -> EchoError:
    if not devices:
        return missing_device(direction)
    matches = matching(wanted, devices)
    if wanted is None:
        cause = f"there is no default {direction} device"
    elif matches:
        cause = f'several {direction} devices match "{wanted}"'
    else:
        cause = f'no {direction} device matches "{wanted}"'
    return EchoError(f"{cause}; choose one of {' | '.join(map(str, matches or devices))}")
