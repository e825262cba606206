"""No input may leave any state wrong for more than 2 s."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, dense_room, voice_kept_db
from tests.support import far_speech, near_speech, span

RATE, END_S = 8000, 3.5
KINDS = {
    "default": {"suppress": True},
    "denoise": {"suppress": True, "denoise": True},
    "linear": {},
    "fullband": {"engine": "fullband", "tail_ms": 48},
    "paper": {"engine": "paper", "tail_ms": 48},
}


@cache
def scene():
    room = dense_room(70, decay_s=0.05, rate=RATE)
    return make_scene(
        far_speech(8.5, RATE, 2), room, RATE, near=near_speech(1.5, RATE), near_start_s=7
    )


def figures_db(kind, mic, far):
    """From 2 s after: the echo removed, how far the stats overstate that, and the voice kept."""
    run = cancel(mic, far, RATE, **KINDS[kind])
    voice_db = voice_kept_db(scene().near, run.clean * (np.arange(len(mic)) > 7 * RATE))
    return (
        run.removed_db(END_S + 2, 7),
        run.seen("erle_db", 6.9)[0] - run.removed_db(5.7, 6.9),
        voice_db,
    )


@cache
def usual_db(kind):
    return figures_db(kind, scene().mic, scene().far)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    sides=st.sets(st.sampled_from(["mic", "far"]), min_size=1),
    frames=st.sampled_from([1, 160, RATE // 4, 2 * RATE]),
    peak=st.sampled_from([1, 5, 100, 32767, 65536]),
    is_noise=st.booleans(),
)
@example(sides={"mic"}, frames=160, peak=32767, is_noise=False)
@example(sides={"far"}, frames=160, peak=32767, is_noise=False)
def test_two_seconds_after_a_burst_all_is_as_it_was(kind, sides, frames, peak, is_noise):
    pair = {"mic": scene().mic.copy(), "far": scene().far.copy()}
    for side in sides:
        burst = pair[side][span(0, END_S, RATE)][-frames:]
        if is_noise:
            burst[:] = np.random.default_rng(len(side) + (side == "mic")).standard_normal(frames)
        burst *= peak / np.abs(burst).max()
    removed_db, erle_db, voice_db = np.subtract(figures_db(kind, **pair), usual_db(kind))
    # A filter that has begun again is 4 s younger, which costs it up to 8 dB.
    assert removed_db > -10
    assert abs(erle_db) < 10
    assert voice_db > -0.7


def test_a_stream_that_stays_on_the_scale_of_integers_is_cleaned():
    mic, far = 32768 * scene().mic, 32768 * scene().far
    assert cancel(mic, far, RATE).removed_db(END_S + 2, 7) > usual_db("linear")[0] - 1
