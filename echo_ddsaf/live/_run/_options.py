"""What a run is asked to do, checked before any device is touched."""

import math
from dataclasses import dataclass
from pathlib import Path

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import MAX_RATE_HZ, MIN_RATE_HZ, Settings, check_range
from echo_ddsaf.live._limits import check_buffer
from echo_ddsaf.live._samples import Channels


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command's flags."""

    settings: Settings
    play: Path | None = None
    output: Path | None = None
    dump: Path | None = None
    force: bool = False
    duration_s: float | None = None
    rate: int | None = None
    buffer_ms: float | None = None
    realtime: bool = True
    input_device: str | None = None
    output_device: str | None = None
    real_only: bool = False  # pass over virtual devices that are the defaults
    virtual: bool = False
    make_default: bool = False
    wait: bool = False
    far_device: str | None = None
    clean_device: str | None = None
    far_monitor: bool = False
    channels: Channels | None = None  # of the input device

    @property
    def has_far_channel(self) -> bool:
        return bool(self.channels and self.channels.far)

    def __post_init__(self) -> None:
        if self.duration_s is not None and not 0 < self.duration_s < math.inf:
            raise SettingError(f"--duration is {self.duration_s:g}; use seconds above 0")
        if self.rate is not None:
            check_range("--rate", self.rate, MIN_RATE_HZ, MAX_RATE_HZ)
        check_buffer("--buffer-ms", self.buffer_ms)
        if self.virtual and (self.far_device, self.clean_device) != (None, None):
            raise SettingError("--virtual makes its own devices; drop --far-device, --clean-device")
        if self.far_monitor and self.has_far_channel:
            raise SettingError("--far-monitor and --far-channel are two references; drop one")
        flags = "--make-default", "--wait", "--far-monitor"
        for flag, is_given in zip(
            flags, (self.make_default, self.wait, self.far_monitor), strict=True
        ):
            if is_given and not self.virtual:
                raise SettingError(f"{flag} is about the virtual devices; add --virtual")
        if self.play is not None and (self.virtual or self.far_device is not None):
            raise SettingError(
                "--play cannot go with --virtual or --far-device;"
                " play the file into that device with any other program"
            )
