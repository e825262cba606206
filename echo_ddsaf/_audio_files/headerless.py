"""Audio with no header, as voice agents and telephone exchanges dump it."""

import re
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from echo_ddsaf._audio_files.headers import MAX_CHANNELS, MAX_HEADER_RATE_HZ, ffmpeg_advice
from echo_ddsaf._errors import EchoError, SettingError

# ffmpeg's names, with libsndfile's subtype and byte order.
ENCODINGS = {
    "s16le": ("PCM_16", "LITTLE"),
    "s16be": ("PCM_16", "BIG"),
    "s24le": ("PCM_24", "LITTLE"),
    "s32le": ("PCM_32", "LITTLE"),
    "f32le": ("FLOAT", "LITTLE"),
    "f64le": ("DOUBLE", "LITTLE"),
    "u8": ("PCM_U8", "LITTLE"),
    "mulaw": ("ULAW", "LITTLE"),
    "alaw": ("ALAW", "LITTLE"),
}
RAW_ENDINGS = (
    *(".raw", ".pcm", ".sln", ".sln16", ".l16", ".s16", ".s16le", ".sw", ".f32"),
    *(".ul", ".ulaw", ".mulaw", ".pcmu", ".al", ".alaw", ".pcma", ".g711"),
)
# Telephone codecs with no header. Read as PCM they would be noise; ffmpeg knows them by name.
CODED_ENDINGS = (".gsm", ".g722", ".g729")
RAW_ADVICE = "give --raw-rate and --raw-encoding"
# An MPEG frame is not among these: a sample of -1, or mu-law's silence, starts like one.
_HEADER = re.compile(
    rb"RIF[FX]|RF64|BW64|riff|FORM|caff|\.snd|fLaC|OggS|ID3[\x02-\x04]|....(?:ftyp|moov|mdat|wide)"
    rb"|\x1aE\xdf\xa3|0&\xb2u|#!AMR|FLV\x01|wvpk|MAC |NIST_1A|TTA1|tBaK|MPCK|DSD |\.RMF"
    rb"|\x06\x0e\+4|nut/multi|Creative Voice",
    re.DOTALL,
)
_UNMARKED_ENDINGS = (
    *(".mp3", ".mp2", ".aac", ".ac3", ".eac3", ".dts", ".thd"),
    *(".ts", ".mts", ".m2ts", ".m2t", ".mpg", ".mpeg", ".vob", ".dv"),
)


@dataclass(frozen=True)
class RawForm:
    """What the user says of a file with no header. Nothing is guessed."""

    rate: int | None = None
    encoding: str | None = None
    channels: int = 1

    def __post_init__(self) -> None:
        if self.encoding is not None and self.encoding not in ENCODINGS:
            raise SettingError(
                f"the raw encoding is {self.encoding!r}; use one of {', '.join(ENCODINGS)}"
            )
        for name, value, most in (
            ("rate", 1 if self.rate is None else self.rate, MAX_HEADER_RATE_HZ),
            ("channel count", self.channels, MAX_CHANNELS),
        ):
            if not isinstance(value, Integral) or not 1 <= value <= most:
                raise SettingError(f"the raw {name} is {value!r}; use a whole number, 1 to {most}")

    def layout(self, path: Path, head: bytes) -> tuple[int, int, str, str] | None:
        """Rate, channels, subtype and byte order; None for a file that describes itself."""
        ending = path.suffix.lower()
        described = self.rate is not None or self.encoding is not None
        if _HEADER.match(head) or ending in _UNMARKED_ENDINGS:
            return None
        if ending in CODED_ENDINGS:
            raise EchoError(
                f"{path} has no header and is neither PCM nor G.711; {ffmpeg_advice(path)}"
            )
        if not described and ending not in RAW_ENDINGS:
            return None
        if self.rate is None or self.encoding is None:
            raise EchoError(
                f"{path} has no header, so its form is unknown; {RAW_ADVICE}"
                f" ({', '.join(ENCODINGS)})"
            )
        return int(self.rate), int(self.channels), *ENCODINGS[self.encoding]
