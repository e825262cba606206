"""Audio streams, through PortAudio or straight to a sound server. Knows nothing of echo."""

from echo_ddsaf.live._stream._base import Stream
from echo_ddsaf.live._stream._elastic import ElasticQueue
from echo_ddsaf.live._stream._hardware import Hardware, PortAudioHardware, ServerHardware
from echo_ddsaf.live._stream._pairing import MONITOR_LOOKAHEAD_MS
from echo_ddsaf.live._stream._portaudio import PortAudioStream
from echo_ddsaf.live._stream._server import Relay

__all__ = [
    "MONITOR_LOOKAHEAD_MS",
    "ElasticQueue",
    "Hardware",
    "PortAudioHardware",
    "PortAudioStream",
    "Relay",
    "ServerHardware",
    "Stream",
]
