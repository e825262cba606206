import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echo_ddsaf.canceller._duplex import _timeline
from echo_ddsaf.canceller._duplex._resampler import Converter, resampler
from tests.support import removed_db

RATES = [(24000, 16000), (8000, 16000), (44100, 16000), (24000, 8000), (22051, 48000)]
NOISE = np.random.default_rng(0).standard_normal((4000, 1)).astype(np.float32)


class Timeline(_timeline.Timeline):
    def add(self, piece, rate_hz):
        super().add(piece.ravel(), rate_hz, piece.shape[1])

    def take(self, frames):
        speakers = self.speakers or 1
        far = self.peek(frames)[: frames * speakers].reshape(-1, speakers)
        self.advance(frames)
        return np.pad(far, ((0, frames - len(far)), (0, 0)))


def tone(hertz, rate, frames, start=0):
    return np.sin(2 * np.pi * hertz * (np.arange(frames) - start) / rate)[:, None].astype("f4")


@pytest.mark.parametrize(("from_hz", "to_hz"), RATES)
def test_a_tone_lands_at_its_position_between_exact_zeros(from_hz, to_hz):
    timeline, hertz = Timeline(to_hz), 0.35 * min(from_hz, to_hz)
    assert not timeline.take(123).any()
    timeline.add(tone(hertz, from_hz, from_hz // 2), from_hz)
    far, late = timeline.take(to_hz), timeline.lag_frames
    assert late <= to_hz / 500
    middle = slice(200, to_hz // 2 - 200)
    expected = tone(hertz, to_hz, to_hz, start=late)
    assert removed_db(expected[middle], (far - expected)[middle]) > 55
    assert np.abs(far[to_hz // 2 :][:late]).max() > 0.5  # the end is not held back
    assert not far[to_hz // 2 + 2 * late + 1 :].any()


def test_what_the_microphone_cannot_hear_is_not_folded_down():
    timeline, sound = Timeline(16000), tone(8500, 24000, 6000)
    timeline.add(sound, 24000)
    assert removed_db(sound, timeline.take(3000)[100:]) > 58


def test_every_reply_has_the_same_phase():
    timeline, replies = Timeline(16000), []
    for pause in (3001, 4002, 5003):
        timeline.add(NOISE[:1001], 44100)
        replies.append(timeline.take(pause)[:1000])
    assert np.array_equal(replies[0], replies[1])
    assert np.array_equal(replies[0], replies[2])


def test_a_late_piece_loses_nothing_and_moves_by_whole_frames():
    whole, late, r = Timeline(16000), Timeline(16000), 44100
    whole.add(NOISE, r)
    late.add(NOISE[:1000], r)  # 362.8 frames
    late.take(400)
    late.add(NOISE[1000:], r)
    assert np.array_equal(late.take(1000)[60:], whole.take(1363)[423:])


def test_a_change_of_rate_keeps_the_position():
    timeline = Timeline(16000)
    timeline.add(np.zeros((2400, 1), "f4"), 24000)
    timeline.add(NOISE, 16000)
    assert np.array_equal(timeline.take(6000)[1600 + timeline.lag_frames :][:4000], NOISE)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rates=st.sampled_from([*RATES, (16000, 16000)]),
    cuts=st.lists(st.integers(1, 500), min_size=1, max_size=8),
    stop=st.integers(0, 3),
)
def test_pieces_that_come_just_in_time_and_stop_equal_an_interrupted_whole(rates, cuts, stop):
    r, ends = rates[0], np.cumsum(cuts)
    paced, whole, parts, taken = Timeline(rates[1]), Timeline(rates[1]), [], 0
    for start, end in zip([0, *ends], ends, strict=False):
        paced.add(NOISE[start:end], r)
        parts.append(paced.take(paced.queued_frames))
        taken += len(parts[-1])
    whole.add(NOISE, r)
    for _ in range(stop):
        whole.add(NOISE, r)
    assert np.array_equal(whole.take(taken), np.concatenate(parts))
    whole.interrupt()
    paced.interrupt()
    ending = whole.take(1000)
    assert np.array_equal(ending, paced.take(1000))
    assert not ending[2 * whole.lag_frames :].any()


@pytest.mark.parametrize("rates", [*RATES, (384000, 8000), (4000, 96000)])
def test_the_compiled_resampler_is_the_plain_one(rates):
    timeline, stereo = Timeline(rates[1]), np.hstack([NOISE, NOISE[::-1]])
    timeline.add(stereo, rates[0])
    expected = Converter(*rates, channels=2).convert(stereo)
    timeline.take(timeline.lag_frames - resampler(*rates).late_frames)
    np.testing.assert_allclose(timeline.take(len(expected)), expected, atol=2e-6)


@pytest.mark.parametrize("first", [1, 2])
def test_later_playback_is_mixed_to_the_first_ones_loudspeakers(first):
    timeline, stereo = Timeline(8000), np.hstack([NOISE, NOISE[::-1]])
    timeline.add(np.zeros((5, first), "f4"), 8000)
    timeline.add(stereo if first == 1 else NOISE, 8000)
    timeline.take(5 + timeline.lag_frames)
    expected = stereo.mean(1, keepdims=True) if first == 1 else NOISE.repeat(2, 1)
    np.testing.assert_allclose(timeline.take(4000), expected, atol=1e-6)
