"""Recorded pairs for the tests of the file mode."""

from contextlib import closing
from functools import cache

import soundfile

from echo_ddsaf.offline._search.track import find_lags
from echo_ddsaf.offline._spectra import Narrow
from echo_ddsaf.offline._streams import Signal
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.audio_files.media import Track, make
from tests.support import RATE, far_speech

DELAY_MS = 40


def room(delay_ms=DELAY_MS, seed=0, rate=RATE):
    return sparse_room(rate, delay_ms=delay_ms, seed=seed)


@cache
def tidy(seconds=6, noise_db=-30):
    """The far end alone, in a room with some noise, recorded at a healthy level."""
    far = far_speech(seconds)
    return make_scene(far * (0.9 / abs(far).max()), 1.5 * room(), RATE, noise_db=noise_db)


def write(path, samples, rate=RATE, subtype="FLOAT", **form):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, subtype, **form)
    return path


def write_pair(folder, mic="mic.wav", far="far.wav", seconds=6):
    """The tidy pair in 16 bits, as `cancel_file`'s arguments."""
    return {
        "mic": write(folder / mic, tidy(seconds).mic, subtype="PCM_16"),
        "far": write(folder / far, tidy(seconds).far, subtype="PCM_16"),
    }


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def lags_s(mic, far, rate=RATE):
    """What the search finds in each segment of `mic`."""
    heard, played = (
        Narrow(Signal("", rate, 1, lambda x=x: iter([x[:, None]]))) for x in (mic, far)
    )
    with closing(heard), closing(played):
        return find_lags(heard, played, lambda _: None)


def screen_recording(path):
    """The tidy pair in a video: the desktop on the first track, the microphone on the second."""
    desktop = Track(tidy().far, RATE, tags={"title": "Desktop"})
    mic = Track(tidy().mic, RATE, tags={"title": "Mic/Aux"})
    return make(path, desktop, mic, video="mpeg4", video_s=6)
