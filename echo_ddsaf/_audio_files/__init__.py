"""Audio files in and out: any ordinary form is read, and nothing is half written."""

from echo_ddsaf._audio_files.headerless import CODED_ENDINGS, RAW_ENDINGS, RawForm
from echo_ddsaf._audio_files.headers import MAX_HEADER_RATE_HZ, ffmpeg_advice
from echo_ddsaf._audio_files.paths import StrPath, atomic_path, check_output, same_file
from echo_ddsaf._audio_files.reading import AudioFile, read_audio
from echo_ddsaf._audio_files.writing import VIDEO_MUXERS, WRITTEN_ENDINGS, AudioWriter, write_audio

__all__ = [
    "CODED_ENDINGS",
    "MAX_HEADER_RATE_HZ",
    "RAW_ENDINGS",
    "VIDEO_MUXERS",
    "WRITTEN_ENDINGS",
    "AudioFile",
    "AudioWriter",
    "RawForm",
    "StrPath",
    "atomic_path",
    "check_output",
    "ffmpeg_advice",
    "read_audio",
    "same_file",
    "write_audio",
]
