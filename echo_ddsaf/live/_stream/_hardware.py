"""A chosen microphone and loudspeaker, ready to be opened as one stream."""

from collections.abc import Callable
from dataclasses import dataclass

from echo_ddsaf.live._devices import Follower, Port, Route
from echo_ddsaf.live._stream._base import Stream
from echo_ddsaf.live._stream._portaudio import PortAudioStream
from echo_ddsaf.live._stream._server import Relay, ServerStream


@dataclass(frozen=True)
class PortAudioHardware:
    mic: Port
    speaker: Port | None  # None leaves it to other programs
    rate: int

    @property
    def channels(self) -> int:
        """Of the loudspeaker."""
        return self.speaker.channels if self.speaker else 1

    @property
    def route(self) -> Route:
        return Route(self.mic.device, self.speaker.device if self.speaker else None)

    def open(self, process: Callable[..., None], buffer_ms: float | None, realtime: bool) -> Stream:
        ports = [port for port in (self.mic, self.speaker) if port]
        return PortAudioStream(ports, self.rate, buffer_ms, process, realtime=realtime)


@dataclass(frozen=True)
class ServerHardware:
    """The server converts, so it takes any rate and any number of channels."""

    follower: Follower
    rate: int
    channels: int
    relay: Relay | None = None
    inputs: int = 0  # the microphone's channels to record, or 0 for their mix

    @property
    def route(self) -> Route:
        return self.follower.route

    def open(self, process: Callable[..., None], buffer_ms: float | None, realtime: bool) -> Stream:
        form = self.rate, self.channels, buffer_ms
        return ServerStream(
            self.follower, *form, process, realtime=realtime, relay=self.relay, inputs=self.inputs
        )


Hardware = PortAudioHardware | ServerHardware
