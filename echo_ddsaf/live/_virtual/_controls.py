"""One mute and one volume for a virtual device and the real one behind it.

A mute is copied at once, both ways, so that it holds even if this process is killed. A volume is
not, because each change of a real device's moves the echo. The virtual device's is the one that
counts: `gain` undoes the real device's, which gets the user's choice when the two part.
"""

import time

from echo_ddsaf.live._devices import Device, Level, Server

# A session manager restores a new device's old level just after it appears. That is not the user.
_MEETING_S = 0.5
_DRAIN_S = 0.1  # by then the audio that was queued at the old gain has been played


def quieter(first: Level, second: Level) -> Level:
    return Level(first.muted or second.muted, min(first.volume, second.volume))


class Controls:
    """Whenever two devices meet, both take the quieter of their levels."""

    def __init__(self) -> None:
        self.gain = 1.0  # for the audio between the two
        self.level: Level | None = None  # the user's choice
        self._real: Device | None = None  # these two as they were last seen
        self._virtual: Device | None = None
        self._met_at = 0.0

    def forget_devices(self) -> None:
        """The virtual device is a new one, whose own level means nothing."""
        self._real = self._virtual = None

    def keep(self, server: Server, real: Device | None, virtual: Device | None) -> None:
        """Take in what the user has changed on either device, and pass it to the other."""
        if virtual is None:
            return
        before = self.level or (real or virtual).level
        level = _with_changes(_with_changes(before, self._virtual, virtual), self._real, real)
        if not _is_same(real, self._real):
            self._hand_over(server, level)
            self._met_at = time.monotonic()
        real_volume = real.level.volume if real else 1.0
        if real and time.monotonic() - self._met_at < _MEETING_S:
            level = quieter(quieter(level, before), real.level)
            real_volume = level.volume
        elif real and (real.direction == "output" or not real_volume):
            real_volume = max(real_volume, level.volume)  # any more from `gain` would clip
        self.level, self._real, self._virtual = level, real, virtual
        self._apply(server, [level, Level(level.muted, real_volume)])

    def part(self, server: Server, devices: dict[str, Device]) -> None:
        """Leave the user's last choice on the real device."""
        if self.level and self._virtual:
            level = self.level
            for seen in filter(None, (self._virtual, self._real)):
                level = _with_changes(level, seen, devices.get(seen.name))
            self._hand_over(server, level)

    def _hand_over(self, server: Server, level: Level) -> None:
        if self._real and (real := server.current(self._real)):
            server.set_level(real, level)

    def _apply(self, server: Server, levels: list[Level]) -> None:
        """What falls goes first, so that no moment is louder than the levels before and after."""
        gain = levels[1].volume ** -3 if levels[1].volume else 1.0  # a server's volumes are cubic
        self.gain = min(self.gain, gain)
        pairs = list(zip((self._virtual, self._real), levels, strict=True))
        pairs = [(it and server.set_level(it, quieter(to, it.level)), to) for it, to in pairs]
        if gain > self.gain or any(it and to.volume > it.level.volume for it, to in pairs):
            time.sleep(_DRAIN_S)
        self._virtual, self._real = (it and server.set_level(it, to) for it, to in pairs)
        self.gain = gain


def _is_same(first: Device | None, second: Device | None) -> bool:
    return (first and (first.number, first.name)) == (second and (second.number, second.name))


def _with_changes(level: Level, seen: Device | None, now: Device | None) -> Level:
    if not (seen and now and _is_same(seen, now)):
        return level
    return Level(
        level.muted if now.level.muted == seen.level.muted else now.level.muted,
        level.volume if now.level.volume == seen.level.volume else now.level.volume,
    )
