"""Which microphone and loudspeaker to use: PortAudio's, or a sound server's as they come and go."""

from echo_ddsaf.live._devices._device import (
    DIRECTIONS,
    OWN_PREFIX,
    Device,
    Direction,
    Level,
    choose,
    missing_device,
)
from echo_ddsaf.live._devices._follower import Chooser, Follower, Route, server_chooser
from echo_ddsaf.live._devices._hosts import (
    bears_real_time,
    host_buffer_ms,
    host_settings,
    privacy_advice,
    same_device,
    share_com,
)
from echo_ddsaf.live._devices._portaudio import (
    Port,
    find_device,
    find_pair,
    list_devices,
    negotiate,
    portaudio,
)
from echo_ddsaf.live._devices._server import (
    NoServerError,
    Server,
    ask_server,
    server_devices,
)

__all__ = [
    "DIRECTIONS",
    "OWN_PREFIX",
    "Chooser",
    "Device",
    "Direction",
    "Follower",
    "Level",
    "NoServerError",
    "Port",
    "Route",
    "Server",
    "ask_server",
    "bears_real_time",
    "choose",
    "find_device",
    "find_pair",
    "host_buffer_ms",
    "host_settings",
    "list_devices",
    "missing_device",
    "negotiate",
    "portaudio",
    "privacy_advice",
    "same_device",
    "server_chooser",
    "server_devices",
    "share_com",
]
