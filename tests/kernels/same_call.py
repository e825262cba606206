"""For `.ci/arm`: `save FILE` cleans a call, and `compare FILE` cleans it on another processor."""

import sys

import numpy as np

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import RATE, far_speech, near_speech, removed_db

MIN_AGREEMENT_DB = 60


def cleaned(mic, far):
    """Through each of the two networks."""
    return [EchoCanceller(denoise=denoise).process(mic=mic, far=far) for denoise in (False, True)]


def save(file):
    room, voice = sparse_room(RATE, delay_ms=30), near_speech(2)
    scene = make_scene(far_speech(4), room, RATE, near=voice, near_start_s=2, distortion=3)
    np.save(file, [scene.mic, scene.far, *cleaned(scene.mic, scene.far)])


def compare(file):
    mic, far, *saved = np.load(file)
    for expected, found in zip(saved, cleaned(mic, far), strict=True):
        agreement_db = removed_db(expected, found - expected)
        sys.stdout.write(f"The difference lies {agreement_db:.0f} dB under the output.\n")
        assert agreement_db > MIN_AGREEMENT_DB


if __name__ == "__main__":
    {"save": save, "compare": compare}[sys.argv[1]](sys.argv[2])
