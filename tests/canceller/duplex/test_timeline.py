import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echo_ddsaf.canceller._duplex._resampler import resampler
from echo_ddsaf.canceller._duplex._timeline import Timeline
from tests.support import removed_db

RATES = [(24000, 16000), (8000, 16000), (44100, 16000), (24000, 8000), (22051, 48000)]
NOISE = np.random.default_rng(0).standard_normal((4000, 1)).astype(np.float32)


def tone(hertz, rate, frames, start=0):
    return np.sin(2 * np.pi * hertz * (np.arange(frames) - start) / rate)[:, None].astype("f4")


@pytest.mark.parametrize(("from_hz", "to_hz"), RATES)
def test_a_tone_lands_at_its_position_between_exact_zeros(from_hz, to_hz):
    timeline, hertz = Timeline(to_hz), 0.35 * min(from_hz, to_hz)
    assert not timeline.take(123).any()
    timeline.add(tone(hertz, from_hz, from_hz // 2), resampler(from_hz, to_hz))
    far, late = timeline.take(to_hz), timeline.lag_frames
    assert late <= to_hz / 500
    middle = slice(200, to_hz // 2 - 200)
    expected = tone(hertz, to_hz, to_hz, start=late)
    assert removed_db(expected[middle], (far - expected)[middle]) > 55
    assert np.abs(far[to_hz // 2 :][:late]).max() > 0.5  # the end is not held back
    assert not far[to_hz // 2 + 2 * late + 1 :].any()


def test_what_the_microphone_cannot_hear_is_not_folded_down():
    timeline, sound = Timeline(16000), tone(8500, 24000, 6000)
    timeline.add(sound, resampler(24000, 16000))
    assert removed_db(sound, timeline.take(3000)[100:]) > 58


def test_every_reply_has_the_same_phase():
    timeline, replies = Timeline(16000), []
    for pause in (3001, 4002, 5003):
        timeline.add(NOISE[:1001], resampler(44100, 16000))
        replies.append(timeline.take(pause)[:1000])
    assert np.array_equal(replies[0], replies[1])
    assert np.array_equal(replies[0], replies[2])


def test_a_late_piece_loses_nothing_and_moves_by_whole_frames():
    whole, late, r = Timeline(16000), Timeline(16000), resampler(44100, 16000)
    whole.add(NOISE, r)
    late.add(NOISE[:1000], r)  # 362.8 frames
    late.take(400)
    late.add(NOISE[1000:], r)
    assert np.array_equal(late.take(1000)[60:], whole.take(1362)[422:])


def test_a_change_of_rate_keeps_the_position():
    timeline = Timeline(16000)
    timeline.add(np.zeros((2400, 1), "f4"), resampler(24000, 16000))
    timeline.add(NOISE, resampler(16000, 16000))
    assert np.array_equal(timeline.take(6000)[1600 + timeline.lag_frames :][:4000], NOISE)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rates=st.sampled_from([*RATES, (16000, 16000)]),
    cuts=st.lists(st.integers(1, 500), min_size=1, max_size=8),
    stop=st.integers(0, 3),
)
def test_pieces_that_come_just_in_time_and_stop_equal_an_interrupted_whole(rates, cuts, stop):
    r, ends = resampler(*rates), np.cumsum(cuts)
    paced, whole, parts, taken = Timeline(rates[1]), Timeline(rates[1]), [], 0
    for start, end in zip([0, *ends], ends, strict=False):
        paced.add(NOISE[start:end], r)
        parts.append(paced.take(round(paced.queued_s * rates[1])))
        taken += len(parts[-1])
    whole.add(NOISE, r)
    for _ in range(stop):
        whole.add(NOISE, resampler(32000, rates[1]))
    assert np.array_equal(whole.take(taken), np.concatenate(parts))
    whole.interrupt()
    paced.interrupt()
    ending = whole.take(1000)
    assert np.array_equal(ending, paced.take(1000))
    assert not ending[2 * whole.lag_frames :].any()
