"""The search for the offset, and learning before the first sample."""

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller
from echo_ddsaf.offline import cancel_arrays
from echo_ddsaf.offline._plan import _steady_runs
from echo_ddsaf.simulation import make_scene
from tests.offline.pairs import lags_s, room, tidy
from tests.support import RATE, far_speech, music, near_speech, removed_db, span

pytestmark = pytest.mark.filterwarnings("error")


def clean(mic, far, **options):
    return cancel_arrays(mic=mic, far=far, sample_rate=RATE, **options)


def unrepeated(seconds):
    """The far-end talkers hold half a minute each."""
    return np.concatenate([far_speech(seconds / 2), far_speech(seconds / 2, talker=2)])


@pytest.mark.parametrize("late_s", [0.5, 20])
def test_a_far_end_that_starts_late(late_s):
    mic, far = tidy().mic, tidy().far
    tone = np.resize(mic - tidy().echo, round(late_s * RATE))
    late = clean(np.append(near_speech(late_s) + tone, mic), far)[span(late_s)]
    assert removed_db(mic, late) == pytest.approx(removed_db(mic, clean(mic, far)), abs=1)


@pytest.mark.parametrize(("drift_ppm", "least_db"), [(0, 27), (-190, 20)])
def test_a_microphone_that_starts_in_the_middle_of_a_word(drift_ppm, least_db):
    scene = make_scene(far_speech(16), room(), RATE, drift_ppm=drift_ppm)
    start = span(2).start + int(np.abs(scene.mic[span(2, 3)]).argmax())
    mic = scene.mic[start:]
    assert removed_db(mic[span(0, 0.3)], clean(mic, scene.far)[span(0, 0.3)]) > least_db


def test_the_opening_is_as_clean_as_the_rest():
    mic, far, opening = tidy().mic, tidy().far, span(0, 1.5)
    # The suppressor would hide how far the filter has come.
    ahead, causal = (clean(mic, far, causal=c, suppress=False) for c in (False, True))
    opening_db = removed_db(mic[opening], ahead[opening])
    assert opening_db > removed_db(mic[span(3)], ahead[span(3)]) - 3
    assert opening_db > removed_db(mic[opening], causal[opening]) + 3


def test_the_voice_keeps_its_timing_through_double_talk():
    scene = make_scene(far_speech(8), room(), RATE, near=near_speech(4), near_start_s=4)
    voice, kept = scene.near[span(4)], clean(scene.mic, scene.far)[span(4)]
    # The high-pass turns the phase of the lowest notes, so compare the upper ones.
    voice, kept = np.diff(voice), np.diff(kept)
    assert removed_db(voice, kept - voice) > 10


@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_causal_is_the_live_path_exactly(engine):
    mic, far = tidy().mic[:50_001], np.outer(tidy().far[:50_001], np.float32([1, 0]))
    live = EchoCanceller(RATE, engine=engine)
    heard = np.append(live.process(mic=mic, far=far), live.flush())[live.latency_samples :]
    np.testing.assert_array_equal(clean(mic, far, causal=True, engine=engine), heard)


def test_a_given_offset_replaces_the_search():
    mic, far = tidy().mic, np.append(np.zeros(40 * RATE, np.float32), tidy().far)
    assert removed_db(mic, clean(mic, far, offset_ms=-40_000)) > 25
    assert removed_db(mic, clean(mic, far, offset_ms=-40_000, causal=True)) > 10
    with pytest.warns(UserWarning, match="no echo.*check the offset"):
        clean(mic, tidy().far, offset_ms=60_000)


@pytest.mark.parametrize(
    "far",
    [far_speech(20), music(20), np.zeros(RATE), np.ones(1)],
    ids=lambda far: f"{far.std():.2}",
)
def test_without_an_echo_the_voice_is_untouched(far):
    with pytest.warns(UserWarning, match="no echo"):
        np.testing.assert_array_equal(clean(near_speech(20), far), near_speech(20))


def test_the_echo_of_a_steady_tone_is_not_overlooked():
    far = 0.3 * np.sin(0.2 * np.arange(5 * RATE))
    mic = make_scene(far, room(), RATE).mic
    assert removed_db(mic, clean(mic, far)) > 20


def test_swapped_signals_are_named_and_left_alone():
    with pytest.warns(UserWarning, match="holds a copy.*swapped"):
        np.testing.assert_array_equal(clean(tidy().far, tidy().mic), tidy().far)


def test_a_loud_late_reflection_is_not_taken_for_a_swap():
    response = np.zeros(1000)
    response[[100, 300, 400]] = 0.2, -0.2, 0.6
    mic = make_scene(far_speech(6), response, RATE).mic
    assert removed_db(mic, clean(mic, np.append(np.zeros(RATE // 2), far_speech(6)))) > 20


def test_a_faint_distorted_drifting_echo_under_a_voice_is_found():
    options = {"voice_to_echo_db": 25, "distortion": 2, "drift_ppm": 500, "noise_db": -5}
    scene = make_scene(far_speech(16), room(3500), RATE, near=near_speech(16), **options)
    assert np.nanmedian(lags_s(scene.mic, scene.far)) == pytest.approx(3.52, abs=0.04)


@pytest.mark.parametrize("far", [np.tile(far_speech(5), 6), music(30)], ids=["loop", "music"])
def test_a_far_end_that_repeats_itself_gives_the_true_lag(far):
    mic = make_scene(far, room(), RATE).mic
    np.testing.assert_allclose(lags_s(mic, np.append(np.zeros(7 * RATE), far)), -6.95, atol=0.04)


def test_an_echo_that_starts_late_is_learned_where_it_starts():
    far = unrepeated(50)
    scene = make_scene(far, 0 * room(), RATE, changes={40: room()}, near=near_speech(38))
    result = clean(scene.mic, far)
    assert removed_db(scene.mic[span(0, 38)], result[span(0, 38)]) == pytest.approx(0, abs=1)
    assert removed_db(scene.mic[span(42)], result[span(42)]) > 25


@pytest.mark.parametrize("jump_s", [-0.7, 0.7, -6, 6])
def test_a_recorder_that_lost_some_audio_is_followed(jump_s):
    far = unrepeated(48)
    mic = make_scene(far, room(), RATE).mic
    mic = np.append(mic[span(0, 18)], mic[span(18 + jump_s, 40)])
    result = clean(mic, far)
    for part in (span(0, 16), span(24)):
        assert removed_db(mic[part], result[part]) > 25


@pytest.mark.parametrize("drift_ppm", [-200, 200])
def test_hours_of_drift_are_cut_into_stretches_that_a_canceller_can_follow(drift_ppm):
    lags = 0.05 + drift_ppm * 1e-6 * np.arange(0, 3 * 3600, 4)
    assert len(_steady_runs(lags[:900])) == 1
    runs = _steady_runs(lags)
    assert len(runs) == 3
    for (_, least_s), part in zip(runs, np.split(lags, [at for at, _ in runs[1:]]), strict=True):
        assert least_s == part.min() >= part.max() - 1
