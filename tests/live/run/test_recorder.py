"""The files of a run, with this test in the sound card's place."""

import numpy as np
import pytest
import soundfile

from echo_ddsaf._settings import Settings
from echo_ddsaf.live._duplex import Duplex
from echo_ddsaf.live._run._recorder import Recorder, plan_tracks
from echo_ddsaf.offline import cancel_file
from tests.support import RATE, far_speech, near_speech, removed_db, span

BLOCK = 320


def record(folder, far, mic, lookahead_ms):
    duplex = Duplex(RATE, 1, Settings(lookahead_ms=lookahead_ms))
    played = iter(far.reshape(-1, BLOCK, 1))
    duplex.source = lambda _: next(played)
    with Recorder(duplex, plan_tracks(folder / "out.wav", folder, [], force=False)):
        for block in mic.reshape(-1, BLOCK, 1):
            duplex.process(block, np.empty_like(block))
    return soundfile.read(folder / "out.wav")[0]


@pytest.mark.parametrize("lookahead_ms", [0, 3.3, 500])
def test_the_recording_lines_up_with_the_microphone(tmp_path, lookahead_ms):
    mic = 0.5 * near_speech(1)
    output = record(tmp_path, 0 * mic, mic, lookahead_ms)
    assert len(output) == len(mic)
    assert abs(np.correlate(output, mic[8:-8]).argmax() - 8) <= 1  # the high-pass filter leads
    assert removed_db(mic[span(-0.1)], output[span(-0.1)]) == pytest.approx(0, abs=1)


def test_lookahead_cures_a_late_far_end_and_its_dump_replays_without_the_flag(tmp_path):
    speech = 0.5 * far_speech(4.06)
    far, echo = speech[span(0, 4)], 0.5 * speech[span(0.06)]
    mic = echo + np.float32(3e-4) * np.random.default_rng(0).standard_normal(len(far), np.float32)
    output = record(tmp_path, far, mic, lookahead_ms=90)
    settled = span(2, 3.9)  # the very end echoes a far end that had not come yet
    assert removed_db(mic[settled], output[settled]) >= 38.5

    dump = {name: tmp_path / f"{name}.wav" for name in ("far", "mic", "clean", "replay")}
    cancel_file(far=dump["far"], mic=dump["mic"], output=dump["replay"], causal=True)
    clean = soundfile.read(dump["clean"])[0]
    np.testing.assert_array_equal(soundfile.read(dump["replay"])[0], clean)
    np.testing.assert_allclose(clean[span(0.09)], output, atol=2**-15)
