"""An echo that comes before its reference, which the queue already holds."""

import numpy as np
import pytest

from echo_ddsaf import DuplexCanceller
from tests.canceller.duplex.calls import PACKET, as_pcm, serve
from tests.canceller.streams import dense_room
from tests.support import RATE, far_speech, removed_db, span

FAR = as_pcm(far_speech(7))


def mic_of(delay_ms):
    echo = np.convolve(FAR, dense_room(max(delay_ms, 0)))[-min(delay_ms, 0) * RATE // 1000 :]
    return np.rint(echo[: 6 * RATE] + np.random.default_rng(0).normal(size=6 * RATE)).astype("<i2")


@pytest.mark.parametrize(
    ("early_ms", "settings", "speakers", "floor_db"),
    [(150, {}, 1, 40), (450, {}, 2, 40), (150, {"engine": "fullband"}, 1, 20)],
)
def test_it_is_taken_from_the_queue(early_ms, settings, speakers, floor_db, caplog):
    aec = DuplexCanceller(**settings)
    aec.playback(FAR.repeat(speakers), channels=speakers)
    heard, clean = serve(aec, mic_of(-early_ms), [None] * 300)
    assert removed_db(heard[span(3, 5.9)], clean[span(3, 5.9)]) > floor_db
    assert aec.stats.reference_late_ms is None
    assert not [record for record in caplog.records if hasattr(record, "call")]


def test_the_cuts_do_not_change_when():
    outputs = []
    for pieces in (1, 1001):
        aec = DuplexCanceller()
        aec.playback(FAR[: 5 * RATE])
        outputs.append(np.concatenate([*map(aec.capture, np.array_split(mic_of(-150), pieces))]))
    assert np.array_equal(*outputs)


@pytest.mark.parametrize("packets", [1, 25])
def test_playback_that_comes_just_in_time_is_not_run_dry(packets):
    aec, mic, size, clean = DuplexCanceller(), mic_of(0), packets * PACKET, []
    for start in range(0, len(mic), size):
        aec.playback(FAR[start : start + size])
        clean.append(aec.capture(mic[start : start + size]))
    assert aec.summary["delay_jumps"] <= 2 * (packets > 1)
    assert removed_db(mic[span(3)], np.concatenate(clean)[span(3)]) > 40
