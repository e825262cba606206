from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echo_ddsaf import DuplexCanceller
from tests.canceller.duplex.calls import PACKET, as_pcm, echo_of, serve
from tests.support import RATE, far_speech, near_speech, removed_db, span

FAR = as_pcm(far_speech(6))
MIC = as_pcm(echo_of(far_speech(6), RATE))
N = np.arange(300)
TRUE_S = N / 50
RNG = np.random.default_rng(0)
ARRIVES = (RNG.random(300) > 0.05) | (N < 10) | (N > 290)


def call(stamps, arrives=None, mic=MIC):
    aec = DuplexCanceller()
    aec.playback(FAR)
    return (*serve(aec, mic, stamps, arrives), aec.summary)


@cache
def unstamped():
    return call([None] * 300)[1]


@pytest.mark.parametrize(
    "stamps",
    [TRUE_S, 1.8e9 + TRUE_S, np.round(TRUE_S * 1.0002 + 0.0003, 3)],
    ids=["exact", "since 1970", "drifting milliseconds"],
)
def test_a_gap_counts_as_lost_audio(stamps):
    heard, clean, summary = call(stamps, ARRIVES)
    assert removed_db(heard[span(2)], clean[span(2)]) > 45
    assert summary["lost_s"] == pytest.approx(np.sum(~ARRIVES) / 50)
    assert summary["losses"] == np.sum(np.diff(ARRIVES * 1) < 0)


def test_a_gap_shows_through_jitter():
    arrives = N % 60 != 59
    summary = call(TRUE_S + RNG.uniform(-0.003, 0.003, 300), arrives)[2]
    assert summary["lost_s"] == 0.08


def test_the_playback_moves_on_through_a_mute():
    heard, clean, summary = call(TRUE_S, (N < 125) | (N >= 225))
    assert summary["lost_s"] == 2
    assert removed_db(heard[span(2.6)], clean[span(2.6)]) > 45


def test_gaps_of_any_length_between_packets_of_any_length():
    aec, edges = DuplexCanceller(), np.cumsum(RNG.integers(100, 600, 200))
    aec.playback(FAR)
    for n, (start, end) in enumerate(zip([0, *edges], edges, strict=False)):
        if n % 20 != 10:
            aec.capture(MIC[start:end], start_s=start / RATE)
    assert aec.queued_s == (len(FAR) - edges[-1]) / RATE


def test_a_voice_stays_in_step_across_gaps():
    aec, voice = DuplexCanceller(high_pass=False), as_pcm(near_speech(6))
    heard, clean = serve(aec, voice, TRUE_S, ARRIVES)
    assert removed_db(heard, heard - clean) > 35


FAULTS = {
    "uniform jitter": TRUE_S + RNG.uniform(-0.015, 0.015, 300),
    "normal jitter": TRUE_S + RNG.normal(0, 0.01, 300),
    "arrival times": np.maximum.accumulate(TRUE_S + RNG.exponential(0.01, 300)),
    "one is a little late": TRUE_S + 0.007 * (N == 150),
    "one is seconds late": TRUE_S + 3 * (N == 150),
    "some repeat": (N - (N % 7 == 6)) / 50,
    "all repeat": 0 * TRUE_S,
    "stuck for a while": np.where((N > 100) & (N < 200), 2, TRUE_S),
    "a coarse clock": N // 5 / 10,
    "one goes back": TRUE_S - 0.1 * (N == 150),
    "all go back": TRUE_S - 2 * (N >= 150),
    "backward": -TRUE_S,
    "one leaps": TRUE_S + 3600 * (N == 150),
    "all leap": TRUE_S + 3600 * (N >= 150),
    "milliseconds": 1000 * TRUE_S,
    "not numbers": np.resize([np.nan, np.inf, -np.inf, 1e308], 300),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_stamps_change_nothing(fault):
    assert np.array_equal(call(FAULTS[fault])[1], unstamped())


def test_packets_out_of_order_leave_the_delay_as_it_was():
    order = N.copy()
    order[100::40], order[101::40] = N[101::40], N[100::40]
    heard, clean, summary = call(TRUE_S, order)
    assert removed_db(heard[span(2)], clean[span(2)]) > 45
    assert (summary["delay_jumps"], round(summary["delay_ms"])) == (0, 60)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4 * PACKET), st.floats(-0.1, 0.3)), max_size=20))
def test_whatever_the_stamps_each_output_is_as_long_as_its_input(packets):
    aec, start_s = DuplexCanceller(), 0.0
    aec.playback(FAR)
    for size, gap_s in packets:
        start_s += gap_s
        assert len(aec.capture(MIC.tobytes()[:size], start_s=start_s)) == size
        start_s += size / 2 / RATE
