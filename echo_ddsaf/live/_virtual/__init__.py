"""Virtual devices on PulseAudio and PipeWire. Knows nothing of the canceller."""

from echo_ddsaf.live._virtual._devices import MIC, SPEAKER, VirtualDevices

__all__ = ["MIC", "SPEAKER", "VirtualDevices"]
