"""Each row of the scenario benchmark at the ends of its sweep, with synthetic sound."""

import pytest

from tests import support
from tests.canceller.streams import cancel_scene
from tools.benchmarks.scenario_table import SCENARIOS, SCENE_S, Sounds

# Without the suppressor and with it: about 2 dB under what is measured with these sounds.
LIMITS_DB = {
    ("delay", "0 ms"): (39.5, 49),
    ("delay", "1400 ms"): (40, 49),
    ("cold-start", "0 ms"): (35.5, 48),
    ("cold-start", "99 ms"): (36, 48.5),
    ("jump", "-250 ms"): (39, 49),
    ("jump", "-8 ms"): (39, 49),
    ("jump", "8 ms"): (41, 49.5),
    ("jump", "250 ms"): (40.5, 50),
    ("new-room", "40 ms"): (37, 48.5),
    ("new-room", "75 ms"): (38.5, 50),
    ("volume", "muted"): (35, 49),
    ("volume", "louder"): (31, 49),
    ("headset-first", "40 ms"): (36.5, 49),
    ("headset-first", "300 ms"): (38, 49.5),
    ("drift", "-200 ppm"): (39.5, 49),
    ("drift", "200 ppm"): (39.5, 49),
    ("quiet", "reference"): (40.5, 49),
    ("quiet", "echo"): (42, 50),
    ("music", "40 ms"): (27.5, 30),
    ("music", "300 ms"): (21.5, 24),
    ("rate", "8000 Hz"): (40, 49),
    ("rate", "48000 Hz"): (41, 49),
    ("stereo", "two talkers"): (39.5, 49),
    ("double-talk", "0 dB"): (-2.5, -3),
    ("double-talk", "6 dB"): (-3, -3),
    ("no-echo", "silent at 16000 Hz"): (0.1, 0.1),
    ("no-echo", "headset at 16000 Hz"): (0.3, 0.5),
    ("no-echo", "headset at 48000 Hz"): (0.3, 0.5),
}


def speech(talker, seed, rate):
    if talker == 2:
        return support.near_speech(SCENE_S, rate)
    return support.far_speech(SCENE_S, rate, talker=1 + (talker + seed) % 2)


SOUNDS = Sounds(speech, lambda seed, rate: support.music(SCENE_S, rate, seed))


def score_db(row, case, suppress):
    trial = SCENARIOS[row].trial(case, SOUNDS, seed=0)
    return trial.score_db(trial.scene, cancel_scene(trial.scene, suppress=suppress).clean)


@pytest.mark.parametrize("suppress", [False, True], ids=["linear", "default"])
@pytest.mark.parametrize(("row", "case"), LIMITS_DB)
def test_the_scenario_keeps_its_figure(row, case, suppress):
    if SCENARIOS[row].is_ceiling:
        assert score_db(row, case, suppress) < LIMITS_DB[row, case][suppress]
    else:
        assert score_db(row, case, suppress) > LIMITS_DB[row, case][suppress]


def test_35_db_of_synthetic_music_is_removed():
    assert score_db("music", "300 ms", suppress=True) >= 35


def test_every_row_is_held():
    assert {row for row, _ in LIMITS_DB} == set(SCENARIOS)
