import numpy as np
import pytest

from echo_ddsaf import Stats
from echo_ddsaf.canceller._advice import Advisor, Remedies

RATE = 8000
REMEDIES = Remedies(no_playback="play", no_echo="check the wiring", lookahead="--lookahead-ms {}")
SOUND = 0.05 * np.random.default_rng(0).standard_normal(8 * RATE)
SILENCE = np.zeros(8 * RATE)
SEARCHING, FOUND = Stats(), Stats(delay_ms=80)


def told(advisor, mic, far, stats, block=160):
    """Each message, with the frame at which it came."""
    return [
        (at + block, message)
        for at in range(0, len(mic), block)
        for message in advisor.listen(
            mic=mic[at : at + block], far=far[at : at + block], stats=stats
        )
    ]


@pytest.mark.parametrize("block", [50, 160, 800])
@pytest.mark.parametrize(
    ("far", "remedy"),
    [(SILENCE, "; play"), (SILENCE + 0.1, "; play"), (SOUND, "otherwise check the wiring")],
    ids=["silence", "offset", "no echo"],
)
def test_a_mistake_is_told_once_after_five_seconds_of_samples(far, remedy, block):
    [(frame, message)] = told(Advisor(RATE, REMEDIES), SOUND, far, SEARCHING, block)
    assert message.endswith(remedy)
    assert frame == 5.1 * RATE


def test_a_working_stream_gets_no_advice_in_its_pauses_or_when_the_echo_goes():
    advisor = Advisor(RATE, REMEDIES)
    for far, stats in [(SOUND, FOUND), (SILENCE, FOUND), (SOUND, SEARCHING)]:
        assert not told(advisor, SOUND, far, stats)


def test_a_muted_microphone_is_not_taken_for_a_missing_echo():
    assert not told(Advisor(RATE, REMEDIES), SILENCE, SOUND, SEARCHING)


def test_a_caller_may_allow_a_longer_silence():
    advisor = Advisor(RATE, REMEDIES, silence_s=10)
    assert not told(advisor, SOUND, SILENCE, SEARCHING)
    assert told(advisor, SOUND, SILENCE, SEARCHING)


def test_a_cured_mistake_is_no_longer_current():
    advisor = Advisor(RATE, REMEDIES)
    told(advisor, SOUND, SILENCE, SEARCHING)
    assert list(advisor.current) == ["no_playback"]
    told(advisor, SOUND, SOUND, FOUND)
    assert not advisor.current


def test_channels_and_nonfinite_samples_are_measured():
    far = np.stack([SILENCE, SOUND], axis=1)
    far[::100] = np.nan
    [(_, message)] = told(Advisor(RATE, REMEDIES), SOUND, far, SEARCHING)
    assert message.startswith("no echo")


@pytest.mark.parametrize(
    ("lookahead_ms", "late_ms", "remedy"),
    [
        (0, 40, "use --lookahead-ms 60"),
        (60, 33, "use --lookahead-ms 120"),
        (0, 495, "use --lookahead-ms 500"),
        (400, 150, "before it is buffered"),
    ],
)
def test_a_late_reference_gets_a_lookahead_and_no_other_advice(lookahead_ms, late_ms, remedy):
    advisor = Advisor(RATE, REMEDIES, lookahead_ms=lookahead_ms)
    [(_, message)] = told(advisor, SOUND, SOUND, Stats(reference_late_ms=late_ms))
    assert f"{late_ms} ms after" in message
    assert message.endswith(remedy)
