"""One role's link to a sound server, which is opened again when it ends or its device changes."""

from typing import Generic, TypeVar

from echo_ddsaf.live._devices import Device
from echo_ddsaf.live._stream._libpulse import Connection, Playing, Recording
from echo_ddsaf.live._stream._outlet import Outlet

Kind = TypeVar("Kind", Recording, Playing)

BLOCK_S = 0.01  # shorter ones save little beside the canceller's own latency, and cost CPU
RETRY_S = 0.25
_CAPACITY_S = 2.0  # of each queue in the server; a longer pause loses microphone audio
_OPEN_S = 5.0  # PipeWire answers a stream only once its session manager has linked it
_UNHEARD_CHECKS = 5  # a refilled queue is heard again within one or two


class Slot(Generic[Kind]):
    """With `channels` None, the link has the device's own channels, unmixed."""

    def __init__(self, kind: type[Kind], role: str, rate: int, channels: int | None) -> None:
        self._kind: type[Kind] = kind
        self._role, self._rate, self._channels = role, rate, channels
        self._link: Kind | None = None
        self._device: tuple[int, str] | None = None
        self._opened_at = -RETRY_S
        self._taken_frames = self._unheard_checks = 0
        self.outlet: Outlet | None = None  # lasts as long as the link

    @property
    def ready(self) -> Kind | None:
        return self._link if self._link and self._link.is_ready else None

    def tend(self, connection: Connection, device: Device | None, now: float) -> None:
        wanted = (device.number, device.name) if device else None
        if self._link and (wanted != self._device or self._is_lost(self._link, now)):
            self.close()
        if device and not self._link and now - self._opened_at >= RETRY_S:
            self._device, self._opened_at = wanted, now
            self._link = self._kind(connection, self._role, device, self._rate, self._channels)
            self._link.connect(round(BLOCK_S * self._rate), round(_CAPACITY_S * self._rate))

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = self.outlet = None
        self._unheard_checks = 0

    def _is_lost(self, link: Kind, now: float) -> bool:
        if link.has_ended:
            return True
        if not link.is_ready:
            return now - self._opened_at > _OPEN_S
        if not isinstance(link, Playing):
            return False
        # Its device has stopped taking audio, or we were away for longer than is worth filling.
        is_in_range = -_CAPACITY_S < link.queued_frames / self._rate < _CAPACITY_S / 2
        return not is_in_range or self._is_miscounted(link)

    def _is_miscounted(self, link: Playing) -> bool:
        """The server goes on taking from a queue that seems full, yet says that it is empty.

        As PipeWire catches up after a stall, it can lose count of what it has played. All that is
        written from then on comes too late, and only a new link has a true count.
        """
        before, self._taken_frames = self._taken_frames, link.written_frames - link.queued_frames
        if link.is_starved and link.queued_frames > 0:
            self._unheard_checks += self._taken_frames != before
        else:
            self._unheard_checks = 0
        return self._unheard_checks >= _UNHEARD_CHECKS
