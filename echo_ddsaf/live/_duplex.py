"""The audio callback: play a block, cancel its echo, and hand the result to other threads."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from echo_ddsaf._settings import MAX_FAR_CHANNELS, Settings
from echo_ddsaf.canceller import EchoCanceller, Stats
from echo_ddsaf.live._interpreter import short_pauses
from echo_ddsaf.live._samples import Channels, Samples, fill_device
from echo_ddsaf.live._stream import Hardware, Stream

POLL_S = 0.1  # how long a thread waits for a block before it looks for faults
_RUN_UP_BLOCKS = 40  # of 10 ms, played before waking: their echo is still in the room


@dataclass(frozen=True, kw_only=True)
class LiveStats(Stats):
    """The canceller's `Stats`, and the stream's."""

    xruns: int  # times that a device lost or inserted samples
    dropped_frames: int  # clean frames lost because they were not read in time
    callback_load: float  # share of the last second spent in callbacks
    buffer_ms: float = 0.0  # how late a block may be; on a sound server it grows after xruns
    realtime: bool = False  # the audio thread asked Linux for real-time priority, and has it


class Block(NamedTuple):
    """One callback's audio, each `(frames, channels)`. `clean` lags by the canceller's latency."""

    far: Samples
    mic: Samples
    clean: Samples


class BlockQueue:
    """Takes blocks from the callback without ever blocking it. When full, loses the oldest."""

    def __init__(self, capacity_frames: float) -> None:
        self.dropped_frames = 0
        self._capacity_frames = capacity_frames
        self._put_frames = self._got_frames = 0  # each is written by one thread only
        self._blocks: SimpleQueue[Block] = SimpleQueue()  # unlike Queue, has no lock to wait for

    def put(self, block: Block) -> None:
        self._put_frames += len(block.clean)
        with suppress(Empty):
            while self._put_frames - self._got_frames - self.dropped_frames > self._capacity_frames:
                self.dropped_frames += len(self._blocks.get_nowait().clean)
        self._blocks.put(block)

    def get(self, timeout_s: float) -> Block | None:
        try:
            block = self._blocks.get(timeout=timeout_s)
        except Empty:
            return None
        self._got_frames += len(block.clean)
        return block


class Duplex:
    """One full-duplex stream and its canceller. Set `source` and `listeners`, then `open`.

    Both run in the callback. `source(frames)` gives exactly that many frames to play, within full
    scale and with `played_channels` channels. A listener must not block or change the block. What
    is played is the reference, unless `channels` finds one in the recording.
    """

    source: Callable[[int], Samples]

    def __init__(
        self, rate: int, played_channels: int, settings: Settings, channels: Channels | None = None
    ) -> None:
        self.rate = rate
        self._channels = channels or Channels([0], [])
        self._played_at_rest: deque[Samples] = deque(maxlen=_RUN_UP_BLOCKS)
        self.played_channels = min(played_channels, MAX_FAR_CHANNELS)
        self.far_channels = len(self._channels.far) or self.played_channels
        self.lookahead_frames = round(settings.lookahead_ms * rate / 1000)
        self.listeners: list[Callable[[Block], None]] = []
        self.canceller = EchoCanceller(rate, **asdict(settings))
        self.canceller.process(  # allocates now, so that the first callback need not
            mic=np.zeros((0, 1), np.float32), far=np.zeros((0, self.far_channels), np.float32)
        )
        self.frames = 0  # handed to the listeners so far
        self.end_frame = sys.maxsize  # from here on silence plays, and nothing is handed on

    @contextmanager
    def open(self, hardware: Hardware, buffer_ms: float | None, realtime: bool) -> Iterator[Stream]:
        """The stream, not yet started."""
        with ExitStack() as stack:
            stream = hardware.open(self.process, buffer_ms, realtime)
            stack.enter_context(short_pauses())
            stack.callback(stream.close)
            yield stream

    def stats(self, streams: list[Stream], dropped_frames: int) -> LiveStats:
        return LiveStats(
            **asdict(self.canceller.stats),
            xruns=sum(stream.xruns for stream in streams),
            dropped_frames=dropped_frames,
            callback_load=sum((stream.load for stream in streams), 0.0),
            buffer_ms=streams[0].buffer_ms if streams else 0.0,
            realtime=bool(streams) and streams[0].priority.granted,
        )

    def process(
        self, recorded: Samples | None, out: Samples | None = None, heard: bool = True
    ) -> None:
        """`heard` is False if `out` comes too late to be played, or has no device to go to.

        `recorded` is None while the stream rests, and `out` if it only records.
        """
        if out is None:
            assert recorded is not None
            out = np.empty((len(recorded), self.played_channels), np.float32)
        frames = max(0, min(len(out), self.end_frame - self.frames))
        out[frames:] = 0
        if not frames:
            return
        far = self.source(frames)
        fill_device(out[:frames], far)
        if not heard or self._channels.far:  # the reference is what is really played
            far = np.zeros((frames, self.far_channels), np.float32)
        if recorded is None:
            self._played_at_rest.append(far)
            return
        if self._played_at_rest:
            self._wake()
        mic = recorded[:frames].take(self._channels.mic, axis=1)  # PortAudio reuses its buffer
        if self._channels.far:
            far = recorded[:frames].take(self._channels.far, axis=1)
        block = Block(far, mic, self.canceller.process(mic=mic, far=far))
        for listener in self.listeners:
            listener(block)
        self.frames += frames

    def _wake(self) -> None:
        """To the canceller a rest is a muted microphone, through which it keeps the room."""
        far = np.concatenate(self._played_at_rest)
        self._played_at_rest.clear()
        self.canceller.process(mic=np.zeros((len(far), 1), np.float32), far=far)
