"""Puts playback that comes at its own pace and rate on the microphone's timeline."""

from echo_ddsaf.canceller._duplex._canceller import DuplexCanceller

__all__ = ["DuplexCanceller"]
