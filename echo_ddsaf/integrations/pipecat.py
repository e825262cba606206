"""Echo cancellation for a Pipecat transport: `cancel_echo(transport)`."""

import asyncio
from collections import defaultdict
from typing import Any

from echo_ddsaf._errors import SettingError
from echo_ddsaf.integrations._link import Link, Reports
from echo_ddsaf.integrations._senders import SenderClock, Telephone

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InputAudioRawFrame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_output import BaseOutputTransport
    from pipecat.transports.base_transport import BaseTransport
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}; install 'echo-ddsaf[pipecat]'", name=error.name) from error

__all__ = ["EchoFilter", "cancel_echo"]

_LOAD_WAIT_S = 5.0  # Pipecat gives up on a set-up that takes 20 s
# A transport that takes more than this in advance has a queue of its own, which it must clear when
# interrupted. One that takes less plays all that it has taken.
_PACED_S = 0.15


def cancel_echo(transport: BaseTransport, **settings: Any) -> "EchoFilter":
    """Remove from the transport's input the echo of its output. Call it before the pipeline runs.

    `settings` are `DuplexCanceller`'s, without the rate. An `audio_in_filter` that the transport
    already has runs after the canceller.
    """
    sides = (transport.input(), transport.output()) if isinstance(transport, BaseTransport) else ()
    match sides:
        case (BaseInputTransport() as source, BaseOutputTransport() as sink):
            return EchoFilter(source, sink, Link(settings))
    raise SettingError(
        f"transport is a {type(transport).__name__}; pass the one with input() and output()"
    )


class EchoFilter(Reports, BaseAudioFilter):
    """The input filter that `cancel_echo` installs. `FilterEnableFrame` turns it off and on."""

    def __init__(self, source: BaseInputTransport, sink: BaseOutputTransport, link: Link) -> None:
        params = source._params
        if isinstance(params.audio_in_filter, EchoFilter):
            raise SettingError("this transport already cancels echo; call cancel_echo() once")
        if source.sample_rate:
            raise SettingError("the pipeline has started; call cancel_echo() before it runs")
        if not (params.audio_in_enabled and sink._params.audio_out_enabled):
            raise SettingError(
                "the transport lacks audio; set audio_in_enabled=True and audio_out_enabled=True"
            )
        self._link, self._next = link, params.audio_in_filter
        self._rate_hz, self._channels = 0, params.audio_in_channels
        self._is_enabled = True
        # A copy, because a server may give the same parameters to every call's transport.
        source._params = params.model_copy(update={"audio_in_filter": self})
        self._clocks: dict[str | None, SenderClock] = defaultdict(SenderClock)
        self._telephone = Telephone.within(getattr(params, "serializer", None))
        _tap(sink, link)
        push = source.push_audio_frame

        # Here a frame still has its stamp and its participant, which `filter` is not told.
        async def push_audio_frame(frame: InputAudioRawFrame) -> None:
            if self._rate_hz:  # it has started
                self._clean(frame)
            await push(frame)

        source.push_audio_frame = push_audio_frame  # type: ignore[method-assign]

    async def start(self, sample_rate: int) -> None:
        self._rate_hz = sample_rate
        await asyncio.wait([self._link.load(sample_rate, self._channels)], timeout=_LOAD_WAIT_S)
        if self._next:
            await self._next.start(sample_rate)

    async def stop(self) -> None:
        if self._link.settings.get("dump"):
            await asyncio.to_thread(self._link.sync_dumps)
        if self._next:
            await self._next.stop()  # type: ignore[no-untyped-call]

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable
        if self._next:
            await self._next.process_frame(frame)

    async def filter(self, audio: bytes) -> bytes:
        return await self._next.filter(audio) if self._next and audio else audio

    def _clean(self, frame: InputAudioRawFrame) -> None:
        # A participant's microphone and shared screen are two streams.
        origin = getattr(frame, "user_id", None), frame.transport_source
        participant = "/".join(str(part) for part in origin if part) or None
        stamp = self._telephone.take_stamp() if self._telephone else frame.pts
        # The pipeline goes by its own form. A client could state any, and a new one each time.
        rate_hz, channels = self._rate_hz, self._channels
        start_s = self._clocks[participant].start_s(stamp, len(frame.audio) / 2 / channels, rate_hz)
        clean = self._link.capture(frame.audio, rate_hz, channels, participant, start_s)
        if self._is_enabled:  # it learns while off
            frame.audio = clean


def _tap(sink: BaseOutputTransport, link: Link) -> None:
    """Listen at `write_audio_frame`, the one point after the volume and the mixer that is early."""
    write, params = sink.write_audio_frame, sink._params

    async def write_audio_frame(frame: OutputAudioRawFrame) -> bool:
        if frame.transport_destination is not None:  # another track, with a delay of its own
            return await write(frame)
        # Before the write, which returns only when it is time for the next one.
        link.playback(frame.audio, frame.sample_rate, params.audio_out_channels)
        was_written = False
        try:
            was_written = await write(frame)
        finally:
            if not was_written:
                link.interrupt()
        return was_written

    def after_frame(_: BaseOutputTransport, frame: Frame) -> None:
        # A WebSocket's serializer tells the client to drop what it holds.
        is_sent_on = getattr(params, "serializer", None) is not None
        if isinstance(frame, InterruptionFrame) and (is_sent_on or link.unplayed_s > _PACED_S):
            link.interrupt()

    sink.write_audio_frame = write_audio_frame  # type: ignore[method-assign]
    sink.add_event_handler("on_after_process_frame", after_frame)
