import pytest

from echo_ddsaf import EchoError
from echo_ddsaf.offline._batch.pairing import find_pairs


def pairs_among(folder, *names, **options):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return find_pairs(folder, folder / "out", **options)


@pytest.mark.parametrize(
    ("mic", "far", "output"),
    [
        ("a_mic.wav", "a_lpb.wav", "a_clean.wav"),
        ("a.b c_MIC.FLAC", "a.b c_Far.mp3", "a.b c_clean.flac"),
        ("day/a_mic.m4a", "day/a_ref.wav", "day/a_clean.m4a"),
        ("a_mic.amr", "a_ref.wma", "a_clean.wav"),
        ("a_mic.ul", "a_ref.pcm", "a_clean.wav"),
        ("a_mic.vob", "a_ref.m4r", "a_clean.mkv"),
        ("a_mic.flv", "a_ref.mp4", "a_clean.mkv"),
        ("ep2 mic.wav", "ep2 far.wav", "ep2 clean.wav"),
        ("ep5.mic.wav", "ep5.far.wav", "ep5.clean.wav"),
        ("mic_007.wav", "far_007.wav", "clean_007.wav"),
        ("mic7.wav", "ref7.wav", "clean7.wav"),
        ("Take 8 (mic).wav", "take_8-far.wav", "Take 8 (clean).wav"),
        ("call_microphone_16k.wav", "call_far-end_16k.wav", "call_clean_16k.wav"),
        ("interviewMic.wav", "interviewFar.wav", "interviewclean.wav"),
        ("会議mic.wav", "会議far.wav", "会議clean.wav"),
        ("Open mic night_mic.wav", "Open mic night_far.wav", "Open mic night_clean.wav"),
        ("mic So far.wav", "far So far.wav", "clean So far.wav"),
        ("mic/So far.wav", "far/So far.wav", "So far_clean.wav"),
        ("call/mic.ogg", "call/far.wav", "call/clean.ogg"),
        ("mic.wav", "far.wav", "clean.wav"),
        ("a mic.wav", "a System.wav", "a clean.wav"),
        ("a_mic.wav", "a_desktop.wav", "a_clean.wav"),
        ("mic/a.wav", "speaker/a.wav", "a_clean.wav"),
        ("mic/a.wav", "far/a.flac", "a_clean.wav"),
        ("mic/a_mic.wav", "far/a_lpb.wav", "a_clean.wav"),
    ],
)
def test_names_that_pair(tmp_path, mic, far, output):
    others = "a_mic.txt", "._a_mic.wav", ".trash/b_mic.wav", "out/c_mic.wav", "dynamic.wav"
    (candidate,), left_out = pairs_among(tmp_path, mic, far, *others)
    assert left_out == [tmp_path / "dynamic.wav"]
    assert candidate.paths() == (tmp_path / mic, tmp_path / far, tmp_path / "out" / output)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a_mic.wav"], "no far-end file"),
        (["a_far.wav"], "no microphone file"),
        (["a_mic.wav", "a_far.wav", "a_lpb.wav"], "keep one"),
        (["notes.wav"], "holds no pairs.*notes.wav"),
    ],
)
def test_what_does_not_pair_is_named(tmp_path, names, cause):
    with pytest.raises(EchoError, match=cause):
        pairs_among(tmp_path, *names)[0][0].paths()


def test_a_title_that_holds_a_role_by_chance_is_left_out_and_fails_nothing(tmp_path):
    candidates, left_out = pairs_among(tmp_path, "a_mic.wav", "a_far.wav", "Far away.mp3")
    assert (len(candidates), left_out) == (1, [tmp_path / "Far away.mp3"])


def test_pairs_that_differ_only_in_a_separator_stay_apart(tmp_path):
    candidates, _ = pairs_among(tmp_path, "a_mic.wav", "a_far.wav", "a-mic.wav", "a-far.wav")
    assert {each.paths()[2].name for each in candidates} == {"a_clean.wav", "a-clean.wav"}


def test_files_that_hold_both_sides_are_pairs_by_themselves(tmp_path):
    candidates, left_out = pairs_among(tmp_path, "a.mkv", "b.flv", "b.mkv", within_files=True)
    outputs = [each.paths()[2].name for each in candidates]
    assert (outputs, left_out) == (["a_clean.mkv", "b.flv_clean.mkv", "b.mkv_clean.mkv"], [])


def test_an_everyday_word_is_a_role_only_beside_a_lone_microphone(tmp_path):
    names = "a_mic.wav", "a_far.wav", "a_speaker.wav", "guest speaker.wav"
    (candidate,), left_out = pairs_among(tmp_path, *names)
    assert candidate.paths()[1].name == "a_far.wav"
    assert [path.name for path in left_out] == list(names[2:])


def test_lone_files_are_microphones_if_there_is_noise_to_remove(tmp_path):
    names = "a_mic.wav", "a_far.wav", "b_mic.wav", "memo.m4a"
    candidates, left_out = pairs_among(tmp_path, *names, lone_files=True)
    assert not left_out
    assert [[path and path.name for path in each.paths()] for each in candidates] == [
        ["a_mic.wav", "a_far.wav", "a_clean.wav"],
        ["b_mic.wav", None, "b_clean.wav"],
        ["memo.m4a", None, "memo_clean.m4a"],
    ]
