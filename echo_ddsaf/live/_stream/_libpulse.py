"""As much of libpulse as recording and playing need, for one thread.

Only `Connection.wait` can block, so a frozen server never holds the thread.
"""

import ctypes
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_size_t, c_uint8, c_uint32, c_void_p
from functools import cache
from typing import Any

import numpy as np

from echo_ddsaf.live._devices import Device
from echo_ddsaf.live._stream._base import Frames

_LIBRARY = "libpulse.so.0"
_FLOAT32 = 5 if sys.byteorder == "little" else 6
_SAMPLE_BYTES = 4
_UNSET = 0xFFFFFFFF
_NO_AUTOSPAWN = 0x1
_CONTEXT_READY, _STREAM_READY = 4, 2  # earlier states lead to these, and later ones are ends
_DONT_MOVE, _ADJUST_LATENCY, _EARLY_REQUESTS = 0x200, 0x2000, 0x4000
_SEEK_RELATIVE = 0
_MAX_DISPATCHES = 2_000  # in one wait; the messages of a few seconds


class _SampleSpec(ctypes.Structure):
    _fields_ = ("format", c_int), ("rate", c_uint32), ("channels", c_uint8)


class _ChannelMap(ctypes.Structure):
    _fields_ = ("channels", c_uint8), ("map", c_int * 32)


class _BufferAttr(ctypes.Structure):
    _fields_ = tuple(
        (n, c_uint32) for n in ("maxlength", "tlength", "prebuf", "minreq", "fragsize")
    )


_P = c_void_p
_Notice = ctypes.CFUNCTYPE(None, _P, _P)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "mainloop_new": (_P,),
    "mainloop_get_api": (_P, _P),
    "mainloop_prepare": (c_int, _P, c_int),
    "mainloop_poll": (c_int, _P),
    "mainloop_dispatch": (c_int, _P),
    "mainloop_iterate": (c_int, _P, c_int, _P),
    "mainloop_free": (None, _P),
    "context_new": (_P, _P, c_char_p),
    "context_connect": (c_int, _P, c_char_p, c_int, _P),
    "context_get_state": (c_int, _P),
    "context_disconnect": (None, _P),
    "context_unref": (None, _P),
    "channel_map_parse": (_P, _P, c_char_p),
    "proplist_from_string": (_P, c_char_p),
    "proplist_free": (None, _P),
    "stream_new_with_proplist": (_P, _P, c_char_p, _P, _P, _P),
    "stream_connect_record": (c_int, _P, c_char_p, _P, c_int),
    "stream_connect_playback": (c_int, _P, c_char_p, _P, c_int, _P, _P),
    "stream_get_state": (c_int, _P),
    "stream_get_device_name": (c_char_p, _P),
    "stream_get_buffer_attr": (POINTER(_BufferAttr), _P),
    "stream_get_underflow_index": (c_int64, _P),
    "stream_set_started_callback": (None, _P, _P, _P),
    "stream_writable_size": (c_size_t, _P),
    "stream_readable_size": (c_size_t, _P),
    "stream_write": (c_int, _P, c_char_p, c_size_t, _P, c_int64, c_int),
    "stream_peek": (c_int, _P, _P, _P),
    "stream_drop": (c_int, _P),
    "stream_disconnect": (c_int, _P),
    "stream_unref": (None, _P),
}


@cache
def _library() -> Any:
    """Only the poll gives up the GIL. After any other call, getting it back would take longest."""
    library = ctypes.PyDLL(_LIBRARY)
    library.pa_mainloop_poll = ctypes.CDLL(_LIBRARY).pa_mainloop_poll  # type: ignore[attr-defined]
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"pa_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class Connection:
    """Starts connecting at once. Close its streams before closing it."""

    def __init__(self) -> None:
        self._pa = pa = _library()
        self._loop = pa.pa_mainloop_new()
        self.context = pa.pa_context_new(pa.pa_mainloop_get_api(self._loop), b"echo-ddsaf")
        self._refused = pa.pa_context_connect(self.context, None, _NO_AUTOSPAWN, None) < 0

    @property
    def is_ready(self) -> bool:
        return bool(self._pa.pa_context_get_state(self.context) == _CONTEXT_READY)

    @property
    def has_ended(self) -> bool:
        return bool(self._refused or self._pa.pa_context_get_state(self.context) > _CONTEXT_READY)

    def exchange(self) -> None:
        """Send all that was written and take in all that has arrived, without waiting."""
        for _ in range(_MAX_DISPATCHES):
            if self._pa.pa_mainloop_iterate(self._loop, 0, None) <= 0:
                return

    def wait(self, timeout_s: float) -> None:
        """Sleep until the server sends something. Then the streams' state is up to date."""
        self._pa.pa_mainloop_prepare(self._loop, round(1e6 * timeout_s))
        self._pa.pa_mainloop_poll(self._loop)
        self._pa.pa_mainloop_dispatch(self._loop)
        self.exchange()

    def close(self) -> None:
        self._pa.pa_context_disconnect(self.context)
        self._pa.pa_context_unref(self.context)
        self._pa.pa_mainloop_free(self._loop)


class Link:
    """A float32 stream that stays on one device, and ends when that goes.

    With `channels` None it has the device's own, which the server then has no reason to mix.
    """

    def __init__(
        self, connection: Connection, role: str, device: Device, rate: int, channels: int | None
    ) -> None:
        self._pa = pa = _library()
        self._device, self._is_pipewire = device.name.encode(), device.is_pipewire
        own_map = _ChannelMap()
        positions = None
        if channels is None:
            channels = device.channels
            positions = pa.pa_channel_map_parse(byref(own_map), device.channel_map.encode())
        self.channels, self._frame_bytes = channels, channels * _SAMPLE_BYTES
        # With an id of its own, no volume or device that the server remembers for another applies.
        properties = pa.pa_proplist_from_string(f"application.id=echo-ddsaf.{role}".encode())
        spec = byref(_SampleSpec(_FLOAT32, rate, channels))
        self._stream = pa.pa_stream_new_with_proplist(
            connection.context, role.encode(), spec, positions, properties
        )
        pa.pa_proplist_free(properties)
        self._refused = not self._stream

    @property
    def is_ready(self) -> bool:
        return not self._refused and self._pa.pa_stream_get_state(self._stream) == _STREAM_READY

    @property
    def has_ended(self) -> bool:
        """Also if the server has put it on another device, which might be one of our own."""
        if self.is_ready:
            return self._pa.pa_stream_get_device_name(self._stream) not in (self._device, None)
        return self._refused or self._pa.pa_stream_get_state(self._stream) > _STREAM_READY

    def close(self) -> None:
        if self._stream:
            self._pa.pa_stream_disconnect(self._stream)
            self._pa.pa_stream_unref(self._stream)


class Recording(Link):
    def connect(self, block_frames: int, capacity_frames: int) -> None:
        """The server keeps up to `capacity_frames` for a reader that is late."""
        size = self._frame_bytes
        sizes = _BufferAttr(capacity_frames * size, _UNSET, _UNSET, _UNSET, block_frames * size)
        self._refused = (
            self._refused
            or self._pa.pa_stream_connect_record(
                self._stream, self._device, byref(sizes), _DONT_MOVE | _ADJUST_LATENCY
            )
            < 0
        )

    def read(self, least_frames: int) -> Frames | None:
        """All that has arrived, unless that is less than `least_frames`."""
        if self._pa.pa_stream_readable_size(self._stream) < least_frames * self._frame_bytes:
            return None
        data, start, size = bytearray(), c_void_p(), c_size_t()
        while self._pa.pa_stream_peek(self._stream, byref(start), byref(size)) == 0 and size.value:
            data += ctypes.string_at(start, size.value) if start else bytes(size.value)  # a hole
            self._pa.pa_stream_drop(self._stream)
        return np.frombuffer(data, np.float32).reshape(-1, self.channels) if data else None


class Playing(Link):
    """It never pauses. What is written too late is dropped, and all that follows is on time."""

    written_frames = 0
    _mended_underflow = -1  # as `last_underflow` before the first

    def connect(self, block_frames: int, capacity_frames: int) -> None:
        """The device takes `block_frames` at a time. How much is queued is up to the writer."""
        size = self._frame_bytes
        sizes = _BufferAttr(_UNSET, capacity_frames * size, 0, block_frames * size, _UNSET)
        self._refused = (
            self._refused
            or self._pa.pa_stream_connect_playback(
                self._stream, self._device, byref(sizes), _DONT_MOVE | _EARLY_REQUESTS, None, None
            )
            < 0
        )
        if not self._refused:
            self._on_start = _Notice(self._note_start)  # libpulse does not keep it alive
            self._pa.pa_stream_set_started_callback(self._stream, self._on_start, None)

    def close(self) -> None:
        if self._stream:
            self._pa.pa_stream_set_started_callback(self._stream, None, None)
        super().close()

    def _note_start(self, _stream: int, _data: int) -> None:
        self._mended_underflow = self.last_underflow

    @property
    def is_starved(self) -> bool:
        """The server has found the queue empty, and has played nothing from it since.

        Only PipeWire tells when a stream that never pauses is heard again.
        """
        return self._is_pipewire and self.last_underflow != self._mended_underflow

    @property
    def queued_frames(self) -> int:
        """Written and not yet played; negative if the device is ahead. Good to about a block."""
        capacity = self._pa.pa_stream_get_buffer_attr(self._stream).contents.tlength
        return int(capacity - self._pa.pa_stream_writable_size(self._stream)) // self._frame_bytes

    @property
    def last_underflow(self) -> int:
        """A number that changes whenever the server finds the queue empty."""
        return int(self._pa.pa_stream_get_underflow_index(self._stream))

    def write(self, samples: Frames) -> None:
        if data := samples.tobytes():
            self._pa.pa_stream_write(self._stream, data, len(data), None, 0, _SEEK_RELATIVE)
            self.written_frames += len(samples)
