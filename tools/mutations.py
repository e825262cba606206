"""Switches off one mechanism of the canceller at a time, and shows the test that then fails.

A temporary copy of the project gets a switch for each mechanism, so that one compile serves for
all. The exit status is 1 if a test does not notice, or fails with nothing switched off.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[1]
SOURCE = Path("echo_ddsaf/canceller")
TESTS = Path("tests/canceller")
_COPIED = ("echo_ddsaf", "recordings", "tests", "tools")


_SWITCH = "ECHO_DDSAF_MUTATION"
_LAYOUT_END = "    echo_prior: float\n"
_LAYOUT_SWITCH = f'    mutation: int = int(__import__("os").environ["{_SWITCH}"])\n'


class Mutation(NamedTuple):
    file: str  # under SOURCE
    replacements: dict[str, str]  # IS_ON becomes a condition on `layout`
    test_file: str  # under TESTS
    test: str


MUTATIONS = {
    "error-memory": Mutation(
        "_engines/_subband.py",
        {
            "tap.memory + step": "tap.memory + step * s.tuning.on",
            "tuning=record(": "tuning=record(on=1.0 * (IS_ON), ",
        },
        "engines/test_subband.py",
        "test_the_error_memory_follows_a_reflection_that_appears",
    ),
    "attraction": Mutation(
        "_engines/_subband.py",
        {"attraction=_ATTRACTION": "attraction=_ATTRACTION * (IS_ON)"},
        "engines/test_subband.py",
        "test_attraction_keeps_the_empty_taps_of_a_sparse_room_near_zero",
    ),
    "whitening": Mutation(
        "_engines/_subband.py",
        {"_WHITENING * np.exp": "(IS_ON) * _WHITENING * np.exp"},
        "engines/test_subband.py",
        "test_whitening_learns_a_reverberant_room_within_a_second",
    ),
    "extra-process-noise": Mutation(
        "_engines/_subtraction.py",
        {"extra_process_noise = extra": "extra_process_noise = extra * (s.IS_ON)"},
        "engines/test_subtraction.py",
        "test_extra_process_noise_follows_a_volume_that_is_turned_up",
    ),
    "comfort-noise": Mutation(
        "_suppressor/_gains.py",
        {
            "state=record(": "state=record(comfort=1.0 * (IS_ON), ",
            "sqrt(HOPS_PER_FRAME * missing)": "sqrt(HOPS_PER_FRAME * missing) * p.state.comfort",
        },
        "test_comfort_noise.py",
        "test_the_noise_under_a_removed_echo_has_the_level_and_colour_that_it_has_in_a_pause",
    ),
    "comb": Mutation(
        "_suppressor/_gains.py",
        {
            "=record(": "=record(comb=1.0 * (IS_ON), ",
            "mic, hop.speech_probability,": "mic, hop.speech_probability * p.state.comb,",
        },
        "suppressor/test_comb.py",
        "test_the_comb_comes_closer_to_a_noisy_voice_than_the_gains_alone",
    ),
    "foreground-filter": Mutation(
        "_engines/_subtraction.py",
        {"_CHOICE_START), 0, 1)": "_CHOICE_START), 0.0 if s.IS_ON else 1.0, 1)"},
        "engines/test_subtraction.py",
        "test_the_foreground_filter_keeps_removing_echo_under_a_voice",
    ),
    "growing-tail": Mutation(
        "_engines/_tail.py",
        {"taps + _CHANGE_HOPS": "taps + _CHANGE_HOPS * (s.IS_ON)"},
        "engines/test_tail.py",
        "test_it_grows_in_a_reverberant_room",
    ),
    "drift-correction": Mutation(
        "_alignment/_tracker.py",
        {"p.drift.state.ratio * hop": "p.drift.state.ratio * hop * (a.IS_ON)"},
        "alignment/test_drift.py",
        "test_drift_is_followed_over_many_hops_of_delay",
    ),
    "matcher": Mutation(
        "_alignment/_tracker.py",
        {"can_search = ": "can_search = a.IS_ON and "},
        "alignment/test_replies.py",
        "test_each_delay_is_found_within_a_tenth_of_a_second_of_its_echo",
    ),
    "cover": Mutation(
        "_alignment/_tracker.py",
        {"if elsewhere > 1 - SURE:": "if elsewhere > 1 - SURE and a.IS_ON:"},
        "alignment/test_network.py",
        "test_the_suppressor_covers_a_reply_that_opens_a_gated_microphone_early",
    ),
    "slip": Mutation(
        "_alignment/_placement.py",
        {"    if is_slipping:  #": "    if is_slipping and p.IS_ON:  #"},
        "alignment/test_network.py",
        "test_a_client_that_plays_at_a_wrong_rate_is_followed",
    ),
    "line-of-peaks": Mutation(
        "_alignment/_search.py",
        {"if not (fits or is_tonal):": "if not (fits or is_tonal) and a.IS_ON:"},
        "alignment/test_network.py",
        "test_a_client_that_plays_at_a_wrong_rate_is_followed",
    ),
    "stretched-past": Mutation(
        "_alignment/_placement.py",
        {"ratio + slip_of(p)": "ratio + slip_of(p) * (p.IS_ON)"},
        "alignment/test_network.py",
        "test_each_reply_at_a_wrong_rate_is_caught_at_its_start",
    ),
    "second-path": Mutation(
        "_alignment/_placement.py",
        {"bool(max(hops,": "bool(p.IS_ON and max(hops,"},
        "alignment/test_network.py",
        "test_the_filter_covers_a_second_loudspeaker",
    ),
    "starting-again": Mutation(
        "_alignment/_tracker.py",
        {"if history.state.has_recovered:": "if history.state.has_recovered and a.IS_ON:"},
        "test_wild_input.py",
        "test_two_seconds_after_a_burst_all_is_as_it_was",
    ),
    "other-onset": Mutation(
        "_alignment/_search.py",
        {"if at_known >": "if a.IS_ON and at_known >"},
        "alignment/test_network.py",
        "test_the_filter_covers_a_second_loudspeaker",
    ),
    "reviewed-path": Mutation(
        "_alignment/_search.py",
        {"if a.state.path_hops >": "if a.IS_ON and a.state.path_hops >"},
        "alignment/test_network.py",
        "test_the_filter_covers_a_second_loudspeaker",
    ),
    "own-voice": Mutation(
        "_alignment/_search.py",
        {"and _direction.is_copy": "and a.IS_ON and _direction.is_copy"},
        "alignment/test_direction.py",
        "test_a_user_who_monitors_their_own_voice_keeps_it",
    ),
    "level": Mutation(
        "_alignment/_search.py",
        {"if not fits and (not status.found": "if a.IS_ON and not fits and (not status.found"},
        "alignment/test_tones.py",
        "test_opening_tones_are_not_taken_for_a_monitored_microphone",
    ),
    "after-tones": Mutation(
        "_alignment/_search.py",
        {"        if not is_taught:": "        if not is_taught and a.IS_ON:"},
        "alignment/test_tones.py",
        "test_a_call_that_opens_with_tones_learns_from_its_first_speech",
    ),
    "tone-edges": Mutation(
        "_alignment/_search.py",
        {"for p in range(RICH_STEPS):": "for p in range(RICH_STEPS * (a.IS_ON)):"},
        "alignment/test_tones.py",
        "test_the_delay_and_the_path_outlast_a_repeating_sound",
    ),
    "turns": Mutation(
        "_alignment/_tracker.py",
        {"if is_long and is_return": "if a.IS_ON and is_long and is_return"},
        "alignment/test_network.py",
        "test_the_filter_covers_a_second_loudspeaker",
    ),
    "coasting": Mutation(
        "_alignment/_tracker.py",
        {"< _COASTING_HOPS:": "< _COASTING_HOPS or not a.IS_ON:"},
        "alignment/test_drift.py",
        "test_the_delay_stops_sliding_while_nothing_plays",
    ),
    "tone-holds": Mutation(
        "_alignment/_tracker.py",
        {"0.0 if hears_tone and": "0.0 if a.IS_ON and hears_tone and"},
        "alignment/test_tones.py",
        "test_the_delay_and_the_path_outlast_a_repeating_sound",
    ),
    "gone-room": Mutation(
        "_alignment/_tracker.py",
        {"b.known <= 0.5:": "b.known <= 0.5 and a.IS_ON:"},
        "alignment/test_network.py",
        "test_a_loudspeaker_takes_over_from_a_headset_that_leaks",
    ),
    "least-jump": Mutation(
        "_alignment/_tracker.py",
        {"if abs(samples) > _LEAST_JUMP": "if not a.IS_ON or abs(samples) > _LEAST_JUMP"},
        "alignment/test_drift.py",
        "test_drift_is_measured_and_removed",
    ),
    "halving": Mutation(
        "_alignment/_matcher.py",
        {"now += _SCORE_PER_HALVING *": "now += (m.IS_ON) * _SCORE_PER_HALVING *"},
        "alignment/test_tones.py",
        "test_the_delay_and_the_path_outlast_a_repeating_sound",
    ),
    "shared-reflection": Mutation(
        "_alignment/_matcher.py",
        {"least_score = 2 *": "least_score = (m.IS_ON) * 2 *"},
        "test_scenarios.py",
        "test_the_scenario_keeps_its_figure",
    ),
    "lost-room": Mutation(
        "_alignment/_search.py",
        {"is_lost &= ": "is_lost &= a.IS_ON and "},
        "test_wild_input.py",
        "test_two_seconds_after_a_burst_all_is_as_it_was",
    ),
    "peak-inside": Mutation(
        "_alignment/_search.py",
        {"is_inside = ": "is_inside = a.IS_ON and "},
        "test_contract.py",
        "test_bad_samples_leave_it_finite_and_able_to_go_on",
    ),
    "replay": Mutation(
        "_alignment/_replay.py",
        {"if p.changes.replay_hops:": "if p.changes.replay_hops > 0 and p.IS_ON:"},
        "alignment/test_delay.py",
        "test_what_came_before_the_delay_was_known_is_learned_from",
    ),
}


def switched_sources() -> dict[str, str]:
    """The new text of each file that gets a switch."""
    edits = [("_layout.py", _LAYOUT_END, _LAYOUT_END + _LAYOUT_SWITCH)]
    for number, mutation in enumerate(MUTATIONS.values()):
        for old, new in mutation.replacements.items():
            edits.append((mutation.file, old, new.replace("IS_ON", f"layout.mutation != {number}")))
    sources = {file: (ROOT / SOURCE / file).read_text(encoding="utf-8") for file, _, _ in edits}
    for file, old, new in edits:
        if sources[file].count(old) != 1:
            raise ValueError(f"{file} no longer holds {old!r} once; update the mutation")
        sources[file] = sources[file].replace(old, new)
    return sources


def _failed_assertion(project: Path, names: Sequence[str], off: str | None) -> str | None:
    """Run these mutations' tests. A crash or a compile error proves nothing, and ends the run."""
    report = project / "report.xml"
    report.unlink(missing_ok=True)
    tests = [f"{TESTS / MUTATIONS[name].test_file}::{MUTATIONS[name].test}" for name in names]
    number = list(MUTATIONS).index(off) if off else -1
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-x", f"--junitxml={report}", *tests],
        cwd=project,
        env=os.environ | {"PYTHONPATH": str(project), _SWITCH: str(number)},
        capture_output=True,
        text=True,
    )
    if done.returncode == 0:
        return None
    failure = ElementTree.parse(report).find(".//failure") if report.exists() else None
    message = "" if failure is None else failure.get("message", "").partition("\n")[0]
    if not message.startswith(("assert", "AssertionError")):
        sys.exit(f"error: the tests did not reach an assertion\n{done.stdout}{done.stderr}")
    return message


def _is_noticed(project: Path, name: str) -> bool:
    failure = _failed_assertion(project, [name], off=name)
    print(f"{name}: {MUTATIONS[name].test}\n    {failure or 'STILL PASSES'}", flush=True)
    return failure is not None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(MUTATIONS)} (default: all)")
    names = parser.parse_args().names or list(MUTATIONS)
    if unknown := [name for name in names if name not in MUTATIONS]:
        parser.error(f"no {unknown[0]!r}; choose from {', '.join(MUTATIONS)}")
    with tempfile.TemporaryDirectory() as folder:
        project = Path(folder)
        for name in _COPIED:
            shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", project)
        for file, source in switched_sources().items():
            (project / SOURCE / file).write_text(source, encoding="utf-8")
        if failure := _failed_assertion(project, names, off=None):
            sys.exit(f"error: a test fails with nothing switched off: {failure}")
        unnoticed = [name for name in names if not _is_noticed(project, name)]
    if unnoticed:
        sys.exit(f"error: no test noticed the loss of {', '.join(unnoticed)}")


if __name__ == "__main__":
    main()
