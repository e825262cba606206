"""Writing a live run to files, in a thread of its own."""

import threading
import warnings
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, Self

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
    as_float: bool


def plan_tracks(
    output: Path | None, dump: Path | None, inputs: Iterable[Path], force: bool
) -> list[Track]:
    """The files to write, once it is clear that writing them destroys nothing."""
    tracks = []
    if output is not None:
        if output.suffix.lower() != ".wav":
            raise EchoError(f"{output}: a live recording is a WAV file; end its name in .wav")
        tracks.append(Track(output, "clean", as_float=False))
    if dump is not None:
        if dump.exists() and not dump.is_dir():
            raise EchoError(f"{dump} is not a folder; give --dump a folder")
        dump.mkdir(parents=True, exist_ok=True)
        tracks += [Track(dump / f"{name}.wav", name, as_float=True) for name in Block._fields]
        if output is not None and any(same_file(output, track.path) for track in tracks[1:]):
            raise EchoError(f"{output} is one of the files of --dump; choose another name")
    for track in tracks:
        check_output(track.path, inputs=inputs, force=force)
    return tracks


class Recorder:
    """A context manager; stop the stream before leaving it.

    The files line up sample for sample, as `cancel` writes them: the canceller's latency is cut
    from the start of the clean signal, and its end is flushed out of the canceller.
    """

    def __init__(self, duplex: Duplex, tracks: list[Track]) -> None:
        self.queue = BlockQueue(_BACKLOG_S * duplex.rate)
        self._duplex, self._tracks = duplex, tracks
        self._early_frames = duplex.canceller.latency_samples
        self._fault: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echo-ddsaf recorder", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._files = []
            for path, signal, as_float in self._tracks:
                channels = self._duplex.far_channels if signal == "far" else 1
                file = GrowingWav(path, self._duplex.rate, channels, as_float=as_float)
                self._files.append((signal, stack.enter_context(closing(file))))
            self._stack = stack.pop_all()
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
        try:
            while True:
                stopping = self._stopping.is_set()  # read first: then no block can follow
                if block := self.queue.get(0 if stopping else POLL_S):
                    self._write(**block._asdict())
                elif stopping:
                    break
            self._write(clean=self._duplex.canceller.flush().reshape(-1, 1))
        except Exception as error:
            self._fault = error

    def _write(self, **signals: Samples) -> None:
        clean = signals["clean"]
        signals["clean"] = clean[self._early_frames :]
        self._early_frames = max(0, self._early_frames - len(clean))
        for signal, file in self._files:
            if signal in signals:
                file.write(signals[signal])
