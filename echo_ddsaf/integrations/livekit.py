"""Echo cancellation for a LiveKit Agents session: `noise_cancellation=cancel_echo(session)`."""

import asyncio
from collections.abc import Callable
from typing import Any

from echo_ddsaf._errors import SettingError
from echo_ddsaf.integrations._link import Link, Reports

try:
    from livekit import rtc
    from livekit.agents import AgentSession
    from livekit.agents.voice.io import AudioInput, AudioOutput
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}; install 'echo-ddsaf[livekit]'", name=error.name) from error

__all__ = ["EchoProcessor", "cancel_echo"]

_USUAL_FORM = 24_000, 1  # AudioInputOptions' default rate and channels
_PER_TRACK = dict.fromkeys(["name", "dump"])  # settings that a selector may vary
_PROCESSOR = "_echo_ddsaf_processor"  # an attribute that we give the session


def cancel_echo(session: AgentSession[Any], **settings: Any) -> "EchoProcessor":
    """Remove from the session's audio input the echo of its audio output.

    With a room, pass the result as `AudioInputOptions(noise_cancellation=...)`, which puts it ahead
    of the room's gain control. Otherwise it cleans `session.input.audio`. `settings` are
    `DuplexCanceller`'s, without the rate. A selector may call this for every track: a session has
    one processor, and each participant a canceller.
    """
    if not isinstance(session, AgentSession):
        raise SettingError(f"session is a {type(session).__name__}; pass the AgentSession")
    link = Link(settings)
    processor: EchoProcessor = getattr(session, _PROCESSOR, None) or EchoProcessor(session, link)
    if processor._link.settings | _PER_TRACK != settings | _PER_TRACK:
        raise SettingError("this session already cancels echo with other settings; give them once")
    processor._link.settings = settings
    setattr(session, _PROCESSOR, processor)
    return processor


class EchoProcessor(Reports, rtc.FrameProcessor[rtc.AudioFrame]):
    """The frame processor that `cancel_echo` returns."""

    def __init__(self, session: AgentSession[Any], link: Link) -> None:
        self._session, self._link = session, link
        self._enabled = True
        self._is_in_room = False  # the room calls `_process`, so its frames are clean already
        self._participant: str | None = None  # a session listens to one at a time
        self._sink: AudioOutput | None = None
        self._hooked: list[tuple[object, str, object]] = []  # each method that has been replaced
        session.on("agent_state_changed", lambda _: self._attach())  # the first ends `start`
        if session.agent_state != "initializing":
            self._attach()
        self._tap_output()
        asyncio.get_event_loop().call_soon(link.load, *_USUAL_FORM)

    def __call__(self, params: Any) -> "EchoProcessor":
        """A room takes this for a selector, and so leaves its gain control on."""
        self._participant = params.participant.identity
        return self

    @property
    def enabled(self) -> bool:
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._enabled = value

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        self._is_in_room = True
        return self._clean(frame)

    def _on_stream_info_updated(self, *, participant_identity: str, **_: str) -> None:
        self._participant = participant_identity or self._participant

    def _close(self) -> None:
        """A session may start again, and there is nothing to release."""

    def _clean(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        self._tap_output()
        rate_hz, channels = frame.sample_rate, frame.num_channels
        clean = self._link.capture(bytes(frame.data), rate_hz, channels, self._participant)
        # The room's gain control writes into the frame.
        cleaned = rtc.AudioFrame(bytearray(clean), rate_hz, channels, frame.samples_per_channel)
        cleaned.userdata.update(frame.userdata)
        return cleaned

    def _attach(self) -> None:
        self._tap_output()
        source = self._session.input.audio
        while source is not None and not isinstance(source, _CleanInput):
            source = source.source
        if source is None and self._session.input.audio is not None and not self._is_in_room:
            self._session.input.audio = _CleanInput(self._session.input.audio, self)

    def _tap_output(self) -> None:
        """Listen at the end of the output chain, where nothing is held back or dropped any more."""
        sink = self._session.output.audio
        while sink is not None and sink.next_in_chain is not None:
            sink = sink.next_in_chain
        if sink is None or sink is self._sink:
            return
        self._sink, link = sink, self._link
        self._untap()

        def play(frame: rtc.AudioFrame) -> None:
            link.playback(bytes(frame.data), frame.sample_rate, frame.num_channels)

        # A room's output pauses and stops by clearing its source, and skips what that held.
        if source := getattr(sink, "_audio_source", None):
            self._before(source, capture_frame=play, clear_queue=link.interrupt)
        else:
            self._before(sink, capture_frame=play, clear_buffer=link.interrupt)
            if sink.can_pause:
                self._before(sink, pause=lambda: link.pause(True), resume=lambda: link.pause(False))

    def _before(self, target: object, **hooks: Callable[..., None]) -> None:
        """Call each hook with the arguments of the method of its name, just before that runs."""

        def hooked(hook: Callable[..., None], method: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **keywords: Any) -> Any:
                hook(*arguments, **keywords)
                return method(*arguments, **keywords)

            return call

        for name, hook in hooks.items():
            method = getattr(target, name)
            setattr(target, name, hooked(hook, method))
            self._hooked.append((target, name, method))

    def _untap(self) -> None:
        while self._hooked:
            setattr(*self._hooked.pop())


class _CleanInput(AudioInput):
    def __init__(self, source: AudioInput, processor: EchoProcessor) -> None:
        super().__init__(label="EchoCanceller", source=source)
        self._processor = processor

    async def __anext__(self) -> rtc.AudioFrame:
        frame, processor = await super().__anext__(), self._processor
        return processor._clean(frame) if processor.enabled and not processor._is_in_room else frame
