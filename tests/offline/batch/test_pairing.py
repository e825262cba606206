import pytest

from echo_ddsaf import EchoError
from echo_ddsaf.offline._batch.pairing import find_pairs


def pairs_among(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return find_pairs(folder, folder / "out")


@pytest.mark.parametrize(
    ("mic", "far", "output"),
    [
        ("a_mic.wav", "a_lpb.wav", "a_clean.wav"),
        ("a.b c_MIC.FLAC", "a.b c_Far.mp3", "a.b c_clean.flac"),
        ("day/a_mic.m4a", "day/a_ref.wav", "day/a_clean.wav"),
        ("call/mic.ogg", "call/far.wav", "call/clean.ogg"),
        ("mic.wav", "far.wav", "clean.wav"),
        ("mic/a.wav", "far/a.flac", "a_clean.wav"),
        ("mic/a_mic.wav", "far/a_lpb.wav", "a_clean.wav"),
    ],
)
def test_names_that_pair(tmp_path, mic, far, output):
    others = "a_mic.txt", "._a_mic.wav", ".trash/b_mic.wav", "out/c_mic.wav", "dynamic.wav"
    (candidate,) = pairs_among(tmp_path, mic, far, *others)
    assert candidate.paths() == (tmp_path / mic, tmp_path / far, tmp_path / "out" / output)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a_mic.wav"], "no far-end file"),
        (["a_far.wav"], "no microphone file"),
        (["a_mic.wav", "a_far.wav", "a_lpb.wav"], "keep one"),
        (["notes.wav"], "holds no pairs"),
    ],
)
def test_what_does_not_pair_is_named(tmp_path, names, cause):
    with pytest.raises(EchoError, match=cause):
        pairs_among(tmp_path, *names)[0].paths()
