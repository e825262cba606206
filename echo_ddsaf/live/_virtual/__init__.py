"""Virtual devices on PulseAudio and PipeWire. Knows nothing of the canceller."""

from echo_ddsaf.live._virtual._devices import MIC, SPEAKER, VirtualDevices, pulse_device
from echo_ddsaf.live._virtual._pulse import server_devices

__all__ = ["MIC", "SPEAKER", "VirtualDevices", "pulse_device", "server_devices"]
