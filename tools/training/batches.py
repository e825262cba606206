"""What each update learns from. It follows from the stage and the update's number alone.

Calls are simulated in shards as training goes on, and only the latest shards are kept, in memory.
So a long run keeps meeting new calls, and a resumed one simulates again just those that it needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import LOG_POWER
from tools.training.calls.corpus import Corpus
from tools.training.calls.scenes import SCENE_S, make_calls
from tools.training.examples import FEATURE_STEP, Example, observe
from tools.training.model import PRECISION
from tools.training.recipe import Stage

# A call is heard in chunks of nearly 1 s, and the gradient goes back to its chunk's start.
CHUNKS_PER_CALL = SCENE_S
CHUNK_STEPS = 124
# Many calls start on the state that the last one left, so that it stays sound for hours.
FRESH_STATE_SHARE = 0.6
# Each use of a call changes its level by about 5 dB and its tone by 3.5 dB, in a feature's units.
LEVEL_CHANGE, TONE_CHANGE = 0.3, 0.2
TONE_KNOTS = 9
# What a stream of random numbers is for.
_TRAINING, _VALIDATION, _DRAWING = range(3)


class Bands(NamedTuple):
    features: Tensor  # (steps, calls, bands, BAND_FEATURES)
    targets: Tensor  # (steps, calls, 3, bands)
    noise: Tensor  # (calls, bands)


class Batch(NamedTuple):
    speech_bands: Bands
    top_bands: Bands | None  # above 8 kHz, of the calls that have them:
    full_band_calls: list[int]
    of_whole: Tensor  # (steps, calls, WHOLE_FEATURES)
    speech: Tensor  # (steps, calls)


def make_batch(calls: Sequence[Example], spans: Sequence[slice]) -> Batch:
    def stacked(parts: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(parts, axis=1))

    def bands(places: Sequence[int], part: slice) -> Bands:
        features = stacked([calls[i].of_bands[spans[i], part] for i in places])
        return Bands(
            features.to(PRECISION).mul_(FEATURE_STEP),
            stacked([calls[i].targets[spans[i], :, part] for i in places]),
            stacked([calls[i].noise[part] for i in places]).T,
        )

    places = range(len(calls))
    full_band = [i for i in places if len(calls[i].noise) > SPEECH_BANDS]
    return Batch(
        bands(places, slice(SPEECH_BANDS)),
        bands(full_band, slice(SPEECH_BANDS, None)) if full_band else None,
        full_band,
        stacked([calls[i].of_whole[spans[i]] for i in places]).to(PRECISION) * FEATURE_STEP,
        stacked([calls[i].speech[spans[i]] for i in places]).float(),
    )


def _shard(stage: Stage, corpus: Corpus, purpose: int, number: int) -> list[Example]:
    rng = np.random.default_rng([stage.seed, purpose, number])
    return [observe(call) for call in make_calls(rng, corpus, stage.shard)]


def validation_calls(stage: Stage, held_out: Corpus) -> list[Example]:
    numbers = range(stage.validation_shards)
    return [call for number in numbers for call in _shard(stage, held_out, _VALIDATION, number)]


class Batches:
    def __init__(self, stage: Stage, corpus: Corpus) -> None:
        self._stage, self._corpus = stage, corpus
        self._shards: dict[int, list[Example]] = {}

    def _oldest_shard(self, update: int) -> int:
        return max(update, 0) // self._stage.updates_per_shard

    def _draw(self, rng: np.random.Generator, update: int) -> Example:
        number = self._oldest_shard(update) + int(rng.integers(self._stage.pool_shards))
        if number not in self._shards:
            self._shards[number] = _shard(self._stage, self._corpus, _TRAINING, number)
        return self._shards[number][rng.integers(len(self._shards[number]))]

    def at(self, update: int) -> tuple[Batch, Tensor]:
        """The batch, and for each call whether the network's state goes on from the last one."""
        oldest = self._oldest_shard(update - CHUNKS_PER_CALL)
        self._shards = {n: calls for n, calls in self._shards.items() if n >= oldest}
        calls, spans, goes_on, tones = [], [], [], []
        for place in range(self._stage.calls_per_update):
            # The places are staggered, so that every update sees starts and ends.
            turn, chunk = divmod(update + place, CHUNKS_PER_CALL)
            rng = np.random.default_rng([self._stage.seed, _DRAWING, place, turn])
            calls.append(self._draw(rng, update - chunk))
            spans.append(slice(chunk * CHUNK_STEPS, (chunk + 1) * CHUNK_STEPS))
            goes_on.append(rng.random() > FRESH_STATE_SHARE or chunk > 0)
            knots = rng.normal(rng.normal(0, LEVEL_CHANGE), TONE_CHANGE, TONE_KNOTS)
            where = np.linspace(0, TONE_KNOTS - 1, SPEECH_BANDS)
            tones.append(np.interp(where, range(TONE_KNOTS), knots))
        batch = make_batch(calls, spans)
        batch.speech_bands.features[..., LOG_POWER] += torch.tensor(np.array(tones)).to(PRECISION)
        return batch, torch.tensor(goes_on)
