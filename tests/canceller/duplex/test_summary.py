import json

import numpy as np
import pytest

from echo_ddsaf import DuplexCanceller, EchoError
from tests.canceller.duplex.calls import echo_of
from tests.support import RATE, far_speech, near_speech, span


def summary_of(far, mic, **settings):
    aec = DuplexCanceller(**settings)
    aec.playback(far)
    aec.capture(mic)
    return json.loads(json.dumps(aec.summary, allow_nan=False))


def test_it_tells_of_echo_and_of_double_talk(caplog):
    far = np.pad(far_speech(8), (0, 2 * RATE))
    mic = echo_of(far, RATE)
    mic[span(4, 6)] += near_speech(2)
    summary = summary_of(far, mic, name="call 7")
    assert (summary["name"], summary["duration_s"], summary["dump"]) == ("call 7", 10, None)
    assert 6.5 < summary["echo_s"] <= summary["playback_s"] < 8.5
    assert 1.5 < summary["double_talk_s"] < 2.5
    assert (summary["delay_jumps"], summary["lost_s"], round(summary["delay_ms"])) == (0, 0, 60)
    assert summary["worst_erle_db"] > 25
    assert not caplog.records


def test_it_finds_a_jump_and_the_second_that_it_spoils():
    far = far_speech(10)
    mic = np.where(np.arange(len(far)) < 6.3 * RATE, echo_of(far, RATE), -echo_of(far, RATE, 700))
    summary = summary_of(far, mic)
    assert summary["delay_jumps"] == 1
    assert 6 <= summary["worst_at_s"] <= 7


def test_a_headset_call_logs_nothing_unless_an_echo_was_expected(caplog):
    summary = summary_of(far_speech(10), near_speech(10))
    assert (summary["echo_s"], summary["delay_ms"], summary["worst_erle_db"]) == (0, None, None)
    assert not caplog.records
    summary_of(far_speech(10), near_speech(10), echo="likely")
    assert [message[:17] for message in caplog.messages] == ["no echo was found"]


def test_a_warning_carries_the_name_as_plain_text(caplog):
    aec = DuplexCanceller(8000, name="100%s\nAda")
    aec.capture(bytes(2 * 8000 * 33))
    [record] = caplog.records
    assert record.getMessage().startswith("100%s\\nAda: nothing is being played")
    assert record.call == "100%s\nAda"


@pytest.mark.parametrize("option", [{"name": 7}, {"dump": True}, {"dump": ""}, {"dump_max_mb": 0}])
def test_a_wrong_option_is_refused(option):
    with pytest.raises(EchoError, match="; use "):
        DuplexCanceller(**option)
