"""Writing a live run to files, in a thread of its own."""

import threading
import warnings
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from echo_ddsaf._audio_files import check_output, same_file
from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._duplex import POLL_S, Block, BlockQueue, Duplex
from echo_ddsaf.live._run._wav import GrowingWav
from echo_ddsaf.live._samples import Samples

_BACKLOG_S = 60.0  # outlasts a disk that has to spin up, in about 50 MB


class Track(NamedTuple):
    """A file, and the field of `Block` that goes into it."""

    path: Path
    signal: str
    in_dump: bool


def plan_tracks(
    output: Path | None, dump: Path | None, inputs: Iterable[Path], force: bool
) -> list[Track]:
    """The files to write, once it is clear that writing them destroys nothing."""
    tracks = []
    if output is not None:
        if output.suffix.lower() != ".wav":
            raise EchoError(f"{output}: a live recording is a WAV file; end its name in .wav")
        tracks.append(Track(output, "clean", in_dump=False))
    if dump is not None:
        if dump.exists() and not dump.is_dir():
            raise EchoError(f"{dump} is not a folder; give --dump a folder")
        dump.mkdir(parents=True, exist_ok=True)
        tracks += [Track(dump / f"{name}.wav", name, in_dump=True) for name in Block._fields]
        if output is not None and any(same_file(output, track.path) for track in tracks[1:]):
            raise EchoError(f"{output} is one of the files of --dump; choose another name")
    for track in tracks:
        check_output(track.path, inputs=inputs, force=force)
    return tracks


class Recorder:
    """A context manager; stop the stream before leaving it.

    The files line up sample for sample, as `cancel` writes them: the canceller's latency is cut
    from the start of the clean signal, and its end is flushed out of the canceller.

    A dump holds what the filter met. Lookahead delays its microphone, and so its clean signal, and
    `cancel --causal` replays it with no lookahead of its own.
    """

    def __init__(self, duplex: Duplex, tracks: list[Track]) -> None:
        self.queue = BlockQueue(_BACKLOG_S * duplex.rate)
        self._duplex, self._tracks = duplex, tracks
        self._early_frames = {
            track: duplex.canceller.latency_samples - duplex.lookahead_frames * track.in_dump
            for track in tracks
            if track.signal == "clean"
        }
        self._fault: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echo-ddsaf recorder", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._files = {}
            for track in self._tracks:
                channels = self._duplex.far_channels if track.signal == "far" else 1
                file = GrowingWav(track.path, self._duplex.rate, channels, as_float=track.in_dump)
                self._files[track] = stack.enter_context(closing(file))
            self._stack = stack.pop_all()
        if self._tracks:
            self._duplex.listeners.append(self.queue.put)
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            self._stopping.set()
            self._thread.join()
        if self.queue.dropped_frames and self._fault is None:
            warnings.warn(
                f"the disk was too slow, and {self.queue.dropped_frames / self._duplex.rate:.1f} s"
                " are missing from the recording; choose a faster one",
                stacklevel=2,
            )
        if kind is None:
            self.check()

    def check(self) -> None:
        if self._fault is not None:
            raise self._fault

    def _run(self) -> None:
        if not self._tracks:
            return
        pad = np.zeros((self._duplex.lookahead_frames, self._duplex.far_channels), np.float32)
        try:
            self._write(mic=pad[:, :1])
            while True:
                stopping = self._stopping.is_set()  # read first: then no block can follow
                if block := self.queue.get(0 if stopping else POLL_S):
                    self._write(**block._asdict())
                elif stopping:
                    break
            self._write(far=pad, clean=self._duplex.canceller.flush().reshape(-1, 1))
        except Exception as error:
            self._fault = error

    def _write(self, **signals: Samples) -> None:
        for track, file in self._files.items():
            if (samples := signals.get(track.signal)) is not None:
                early_frames = self._early_frames.get(track, 0)
                self._early_frames[track] = max(0, early_frames - len(samples))
                file.write(samples[early_frames:])
