"""The streaming contract and the extreme settings, for every engine.

With ECHO_DDSAF_CHECK_BOUNDS=1 these also prove that no kernel reaches outside its arrays.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from functools import cache
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echo_ddsaf import EchoCanceller, Stats
from echo_ddsaf._settings import ENGINES
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import dense_room, later, silence
from tests.support import far_speech, level_db, near_speech, removed_db, span

RATE = 8000  # the fullband engines cost a quarter of what they do at 16 kHz
TAP_UPDATES = 4e8  # for one extreme setting: a few tenths of a second

pytestmark = pytest.mark.parametrize("engine", ENGINES)
seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)


@cache
def eventful_pair(rate):
    """Long enough for the delay to be found, the drift to be removed and the delay to jump."""
    rooms = [sparse_room(rate, delay_ms=delay_ms) for delay_ms in (120, 200)]
    scene = make_scene(far_speech(5, rate), rooms[0], rate, drift_ppm=150, changes={3.5: rooms[1]})
    return scene.mic, scene.far


@cache
def in_one_block(engine, rate):
    mic, far = eventful_pair(rate)
    aec = EchoCanceller(rate, engine=engine)
    return aec.process(mic=mic, far=far), aec.stats


def troubled_pair(rate, seconds, delay_ms, mics, speakers):
    """A lobby, drift, a pause, a new delay, holes and a mute. Below 0, the reference is late."""
    far = far_speech(max(seconds, 3), rate)
    far[span(2.2, 2.7, rate)] = 0
    rooms = [
        dense_room(max(ms, 0), decay_s=0.8, reverberation_db=0, rate=rate)
        for ms in (delay_ms, delay_ms - 25)
    ]
    mic = make_scene(far, rooms[0], rate, changes={2.7: rooms[1]}, drift_ppm=300).mic
    mic[span(3.3, 3.5, rate)] = 0
    far[span(1.5, 1.53, rate)] = far[span(3.6, 3.62, rate)] = 0
    far, frames = later(far, max(-delay_ms, 0), rate), round(seconds * rate)
    return {
        "mic": np.outer(mic[:frames], np.linspace(1, -0.5, mics)),
        "far": np.outer(far[:frames], np.linspace(1, 0.3, speakers)),
    }


@seeded
@given(
    sizes=st.lists(st.integers(0, 700), min_size=1, max_size=12).filter(lambda s: max(s) > 30),
    rate=st.sampled_from([RATE, 11_025]),
)
def test_any_cutting_gives_the_same_output(engine, sizes, rate):
    mic, far = eventful_pair(rate)
    aec, pieces, at = EchoCanceller(rate, engine=engine), [], 0
    for size in cycle([1, 0, *sizes]):
        pieces.append(aec.process(mic=mic[at : at + size], far=far[at : at + size]))
        at += size
        if at >= len(mic):
            break
    clean, stats = in_one_block(engine, rate)
    assert np.array_equal(np.concatenate(pieces), clean)
    assert aec.stats == stats
    assert stats.drift_ppm > 100
    assert stats.delay_ms > 190


@pytest.mark.parametrize(
    ("insult", "sides", "start", "frames", "floors_db"),
    [
        (np.nan, ["mic"], RATE, 1, (38.5, 38.5, 11.5)),
        (np.inf, ["far"], 0, 300, (38.5, 38.5, 11.5)),
        (-np.inf, ["mic", "far"], RATE, RATE, (37.5, 38.5, 11)),
        (1e30, ["far"], RATE, RATE, (37.5, 38.5, 11)),
        (0.9, ["mic", "far"], 0, RATE, (37.5, 38.5, 9.5)),
        ("square", ["mic"], RATE, RATE, (28, 36, 9)),
        ("square", ["far"], RATE, 300, (38.5, 38.5, -1)),  # the paper's fixed step diverges
        ("square", ["mic", "far"], 0, RATE, (36.5, 17, 6)),
    ],
)
def test_bad_samples_leave_it_finite_and_able_to_go_on(
    engine, insult, sides, start, frames, floors_db
):
    scene = make_scene(far_speech(8, RATE), sparse_room(RATE, delay_ms=50), RATE)
    pair = {"mic": scene.mic.copy(), "far": scene.far.copy()}
    for side in sides:
        square = np.sign(np.sin(0.1 * np.arange(frames)))
        pair[side][start : start + frames] = square if insult == "square" else insult
    aec = EchoCanceller(RATE, engine=engine, suppress=False)
    clean = aec.process(**pair)
    assert np.isfinite(clean).all()
    if engine == "subband":
        assert np.isfinite(EchoCanceller(RATE).process(**pair)).all()
    assert aec.stats.nonfinite_samples == sum((~(abs(x) <= 1)).sum() for x in pair.values())
    late = span(6, rate=RATE)
    assert removed_db(scene.mic[late], clean[late]) > floors_db[ENGINES.index(engine)]


@pytest.mark.parametrize("lookahead_ms", [0, 37.1])
def test_cutting_does_not_matter_to_replies_holes_mutes_or_a_growing_tail(engine, lookahead_ms):
    pair = troubled_pair(RATE, 5, delay_ms=200, mics=2, speakers=1)
    whole, cut = (EchoCanceller(RATE, engine=engine, lookahead_ms=lookahead_ms) for _ in range(2))
    pieces = zip(*(np.array_split(x, 997) for x in pair.values()), strict=True)
    clean = np.concatenate([cut.process(mic=mic, far=far) for mic, far in pieces])
    assert np.array_equal(clean, whole.process(**pair))
    assert cut.stats == whole.stats


@pytest.mark.parametrize(
    ("rate", "extremes", "delay_ms", "channels"),
    [
        (8_000, {"tail_ms": 16, "max_delay_ms": 0}, 0, (8, 2)),
        (8_000, {"tail_ms": 16, "max_delay_ms": 5000, "lookahead_ms": 500}, 4490, (1, 1)),
        (8_000, {"tail_ms": 1000, "max_delay_ms": 100}, 99, (1, 2)),
        (8_001, {"max_delay_ms": 1, "lookahead_ms": 500}, -500, (2, 1)),
        (8_799, {"max_delay_ms": 30}, 30, (1, 1)),
        (11_025, {"tail_ms": 17.9}, -490, (1, 1)),
        (44_100, {"tail_ms": 16, "max_delay_ms": 401}, 400, (1, 1)),
        (96_000, {"max_delay_ms": 0}, 0, (1, 2)),
        (96_000, {"tail_ms": 1000, "max_delay_ms": 5000}, 0, (8, 2)),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else None,
)
def test_extreme_settings_give_a_sane_output(engine, rate, extremes, delay_ms, channels):
    """The echo lies at an end of the searched range. Dear settings get only the call's start."""
    aec = EchoCanceller(rate, engine=engine, **extremes)
    taps = extremes.get("tail_ms", 160) / 1000 * (rate if engine != "subband" else 2000)
    seconds = min(4 + max(delay_ms, 0) / 1000, TAP_UPDATES / (taps * rate * np.prod(channels)))
    pair = troubled_pair(rate, seconds, delay_ms, *channels)
    clean = aec.process(**pair)
    assert clean.shape == pair["mic"].shape
    assert level_db(clean) < level_db(pair["mic"]) + 1
    assert np.isfinite(aec.echo_path()).all()
    assert np.isfinite([value or 0 for value in astuple(aec.stats)]).all()
    assert (aec.stats.delay_ms or 0) <= extremes.get("max_delay_ms", 1500) + 20


def test_silence_gives_silence(engine):
    zeros = silence(1, RATE)
    assert not EchoCanceller(RATE, engine=engine).process(mic=zeros, far=zeros).any()
    assert not EchoCanceller(RATE, engine=engine).process(mic=zeros, far=far_speech(1, RATE)).any()


def test_a_microphone_muted_mid_call_falls_silent(engine):
    scene = make_scene(far_speech(4, RATE), sparse_room(RATE), RATE)
    scene.mic[span(3, rate=RATE)] = 0
    clean = EchoCanceller(RATE, engine=engine).process(mic=scene.mic, far=scene.far)
    assert level_db(clean[span(3.15, rate=RATE)]) < -100


@pytest.mark.parametrize("far_gain", [1, 8])
def test_the_output_is_never_much_louder_than_the_microphone(engine, far_gain):
    room = sparse_room(RATE, delay_ms=20)
    far = np.clip(far_gain * far_speech(6, RATE), -1, 1)
    scene = make_scene(far, room, RATE, changes={2.1: -room, 4.1: room / 100})
    aec = EchoCanceller(RATE, engine=engine, suppress=False)
    clean = np.concatenate([aec.process(mic=scene.mic, far=scene.far), aec.flush()])
    pieces = (x.reshape(-1, RATE // 4) for x in (clean[aec.latency_samples :], scene.mic))
    assert max(removed_db(*pair) for pair in zip(*pieces, strict=True)) < 2


@pytest.mark.parametrize(
    ("rate", "lookahead_ms"),
    [(8_000, 0), (8_000, 500), (11_025, 0.1), (16_000, 33.3), (44_100, 0), (95_999, 0)],
)
def test_the_output_lags_by_exactly_the_latency(engine, rate, lookahead_ms):
    mic = np.random.default_rng(0).standard_normal(rate // 4)
    aec = EchoCanceller(rate, engine=engine, lookahead_ms=lookahead_ms)
    latency, usual = aec.latency_samples, EchoCanceller(rate, engine=engine).latency_samples
    clean = np.concatenate([aec.process(mic=mic, far=0 * mic), aec.flush()])[latency:]
    assert latency == usual + round(lookahead_ms * rate / 1000)
    assert usual <= (rate // 50 if engine == "subband" else 0)
    assert len(clean) == len(mic)
    assert removed_db(mic, clean - mic) > 12  # all but the high-pass; a sample off gives -3


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16", ">f4", ">i2"])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (-1, 2)])
def test_the_output_has_the_microphones_form(engine, dtype, shape):
    voice = near_speech(0.5, RATE).reshape(shape)
    scale = 32768 if np.dtype(dtype).kind == "i" else 1
    mic, far = (voice * scale).astype(dtype), np.zeros(len(voice), np.int16)
    mic.flags.writeable = False
    aec = EchoCanceller(RATE, engine=engine)
    clean, rest = aec.process(mic=mic, far=far), aec.flush()
    assert (clean.shape, clean.dtype) == (mic.shape, mic.dtype)
    assert (rest.shape, rest.dtype) == ((aec.latency_samples, *mic.shape[1:]), mic.dtype)
    expected = EchoCanceller(RATE, engine=engine).process(mic=voice, far=far)
    assert np.abs(clean / scale - expected).max() < 1e-4


def test_strided_blocks_are_read_as_they_look(engine):
    both = np.column_stack(eventful_pair(RATE))[:RATE]
    aec = EchoCanceller(RATE, engine=engine)
    first = aec.process(mic=both[:160, 0].copy(), far=both[:160, 1].copy())
    rest = aec.process(mic=both[160:, 0], far=both[160:, 1])
    assert np.array_equal(np.concatenate([first, rest]), in_one_block(engine, RATE)[0][:RATE])


def test_int16_saturates_instead_of_wrapping(engine):
    mic = np.repeat(np.array([-32768, 32767], np.int16), 2000)
    aec = EchoCanceller(RATE, engine=engine)
    clean = aec.process(mic=mic, far=0 * mic)
    assert (clean[2000 + aec.latency_samples :][:5] == 32767).all()


def test_reset_forgets_everything(engine):
    mic, far = eventful_pair(RATE)
    aec = EchoCanceller(RATE, engine=engine)
    aec.process(mic=np.column_stack([mic, far])[:RATE], far=far[:RATE])
    aec.reset()
    assert aec.stats == Stats()
    assert np.array_equal(aec.process(mic=mic, far=far), in_one_block(engine, RATE)[0])


def test_instances_on_threads_do_not_disturb_each_other(engine):
    mic, far = eventful_pair(RATE)
    cancellers = [EchoCanceller(RATE, engine=engine) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for clean in pool.map(lambda aec: aec.process(mic=mic, far=far), cancellers):
            assert np.array_equal(clean, in_one_block(engine, RATE)[0])


def test_the_callers_floating_point_mode_is_left_alone(engine):
    EchoCanceller(RATE, engine=engine).process(mic=np.zeros(500), far=np.zeros(500))
    assert np.float32(1e-30) * np.float32(1e-10) > 0


def test_asking_for_a_suppressor_that_does_not_exist_warns(engine):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        EchoCanceller(RATE, engine=engine)
        assert not caught
        EchoCanceller(engine=engine, suppress=True)
    assert ["no suppressor" in str(w.message) for w in caught] == [True] * (engine != "subband")
