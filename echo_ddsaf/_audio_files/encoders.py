"""The codec and layout in which each channel comes back whole and in its place."""

from typing import NamedTuple

from av.audio.stream import AudioStream

QUICKTIME = ("mp4", "mov", "3gp")
DEEP_SUBTYPES = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
# The layouts that a codec can state by number. Decoders disagree on the order of all others.
_USUAL = ("mono", "stereo", "3.0", "4.0", "5.0", "5.1", "6.1", "7.1")
_LAYOUTS = {
    "alac": (*_USUAL[:6], "6.1(back)", "7.1(wide)"),
    "flac": (*_USUAL[:3], "quad", "5.0(side)", "5.1(side)", *_USUAL[6:]),
    "libopus": (*_USUAL[:3], "quad", *_USUAL[4:]),
}
_SURROUND_CODECS = ("aac", "aac_latm", "ac3", "eac3", "dts", "opus")
_FIRST_WITH_LFE = 6  # channels
# AAC at a constant quality, about 96 kbit/s a channel. Aiming at a rate takes three times as long.
_AAC_OPTIONS = {"aac_coder": "fast", "flags": "+qscale", "global_quality": "236"}


class Encoding(NamedTuple):
    codec: str
    layout: str
    options: dict[str, str]


def encoding_for(
    muxer: str, channels: int, subtype: str = "", old: AudioStream | None = None
) -> Encoding | None:
    """For a track that stands for `old`. None if the format cannot hold so many channels."""
    context = None if old is None else old.codec_context
    codec = _codec(muxer, context.codec.canonical_name if context else "", subtype)
    # Anyone may label six microphones 5.1. Only these codecs have really cut the LFE's band.
    is_surround = (
        context is not None
        and context.codec.canonical_name in _SURROUND_CODECS
        and context.layout.nb_channels == channels
        and any(channel.name == "LFE" for channel in context.layout.channels)
    )
    if codec == "aac" and channels >= _FIRST_WITH_LFE and (channels == 7 or not is_surround):
        codec = "alac"  # AAC would cut one channel's band, and has no usual layout for seven
    if channels > len(_USUAL) or (codec, muxer) == ("alac", "3gp"):
        return None
    options = dict(_AAC_OPTIONS) if codec == "aac" else {}
    if codec == "libopus" and channels > 2:
        options["mapping_family"] = "1" if is_surround else "255"  # loudspeakers, or no order
    return Encoding(codec, _LAYOUTS.get(codec, _USUAL)[channels - 1], options)


def _codec(muxer: str, old_codec: str, subtype: str) -> str:
    """The old track's codec where it is lossless or Opus and fits, or else the format's usual."""
    if muxer == "matroska":  # many players ignore AAC's delay here, and play it 21 ms late
        return "libopus" if old_codec == "opus" else "flac"
    if muxer == "mov" and old_codec.startswith("pcm_"):
        return "pcm_s24le" if subtype in DEEP_SUBTYPES else "pcm_s16le"
    if muxer in QUICKTIME:
        return "alac" if old_codec == "alac" and muxer != "3gp" else "aac"
    return {"flac": "flac", "mp3": "libmp3lame"}.get(muxer, "libopus")
