"""Virtual devices on PulseAudio and PipeWire, and their service. Knows nothing of the canceller."""

from echo_ddsaf.live._virtual._devices import MIC, SPEAKER, FarFrom, VirtualDevices
from echo_ddsaf.live._virtual._service import (
    UNIT,
    install_service,
    lasting_name,
    remove_service,
    service_status,
)

__all__ = [
    "MIC",
    "SPEAKER",
    "UNIT",
    "FarFrom",
    "VirtualDevices",
    "install_service",
    "lasting_name",
    "remove_service",
    "service_status",
]
