"""What each update learns from. It follows from the stage and the update's number alone.

Calls are simulated in shards as training goes on, and only the latest shards are kept, in memory.
So a long run keeps meeting new calls, and a resumed one simulates again just those that it needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS, STEP_MS
from echo_ddsaf.canceller._suppressor._features import LOG_POWER
from echo_ddsaf.canceller._suppressor._network import GROUPS
from tools.training.calls.call import SCENE_S
from tools.training.calls.corpus import Corpus
from tools.training.calls.scenes import CHUNK_MS, make_calls
from tools.training.examples import FEATURE_STEP, Example, observe
from tools.training.passes import JUDGED_EVERY
from tools.training.recipe import Stage

# The gradient goes back to a chunk's start.
CHUNKS_PER_CALL = SCENE_S
CHUNK_STEPS = CHUNK_MS // STEP_MS
# Many calls start on the state that the last one left, so that it stays sound for hours.
FRESH_STATE_SHARE = 0.6
# Each use of a call changes its level by about 5 dB and its tone by 3.5 dB, in a feature's units.
LEVEL_CHANGE, TONE_CHANGE = 0.3, 0.2
TONE_KNOTS = 9
# What a stream of random numbers is for.
_TRAINING, _VALIDATION, _DRAWING = range(3)


class Bands(NamedTuple):
    targets: Tensor  # (steps, calls, 3, bands)
    noise: Tensor  # (calls, bands)


class Batch(NamedTuple):
    """All but the features are of the judged steps alone."""

    features: NDArray[np.int8]  # (calls, CHUNK_STEPS, ...)
    phase: int  # the first judged step
    speech_bands: Bands
    speech: Tensor  # (steps, calls)
    restarts: Tensor  # (calls,): whether a new canceller takes over at the chunk's start
    full_band_calls: list[int]
    top: tuple[Tensor, Bands] | None  # their features and bands above 8 kHz


def make_batch(calls: Sequence[Example], chunks: Sequence[int], phase: int) -> Batch:
    def stacked(parts: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(parts, axis=1))

    def bands(places: Sequence[int], part: slice) -> Bands:
        return Bands(
            stacked([calls[i].targets[judged[i], :, part] for i in places]),
            stacked([calls[i].noise[part] for i in places]).T,
        )

    spans = [slice(chunk * CHUNK_STEPS, (chunk + 1) * CHUNK_STEPS) for chunk in chunks]
    judged = [slice(span.start + phase, span.stop, JUDGED_EVERY) for span in spans]
    places, top = range(len(calls)), None
    if full_band := [i for i in places if calls[i].of_top.size]:
        of_top = stacked([calls[i].of_top[judged[i]] for i in full_band]) * FEATURE_STEP
        top = of_top, bands(full_band, slice(SPEECH_BANDS, None))
    return Batch(
        np.stack([calls[i].features[spans[i]] for i in places]),
        phase,
        bands(places, slice(SPEECH_BANDS)),
        stacked([calls[i].speech[judged[i]] for i in places]).float(),
        torch.tensor([spans[i].start in calls[i].restarts for i in places]),
        full_band,
        top,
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

    def at(self, update: int) -> Batch:
        oldest = self._oldest_shard(update - CHUNKS_PER_CALL)
        self._shards = {n: calls for n, calls in self._shards.items() if n >= oldest}
        calls, chunks, is_fresh, tones = [], [], [], []
        for place in range(self._stage.calls_per_update):
            # The places are staggered, so that every update sees starts and ends.
            turn, chunk = divmod(update + place, CHUNKS_PER_CALL)
            rng = np.random.default_rng([self._stage.seed, _DRAWING, place, turn])
            calls.append(self._draw(rng, update - chunk))
            chunks.append(chunk)
            is_fresh.append(rng.random() <= FRESH_STATE_SHARE and chunk == 0)
            knots = rng.normal(rng.normal(0, LEVEL_CHANGE), TONE_CHANGE, TONE_KNOTS)
            where = np.linspace(0, TONE_KNOTS - 1, SPEECH_BANDS)
            tones.append(np.interp(where, range(TONE_KNOTS), knots))
        # A call's chunks come at every place, so each chunk meets both phases.
        batch = make_batch(calls, chunks, update % JUDGED_EVERY)
        by_group = np.reshape(tones, (len(calls), 1, GROUPS, -1)).swapaxes(2, 3) / FEATURE_STEP
        levels = batch.features[:, :, :-1, LOG_POWER]
        levels[...] = (levels + np.rint(by_group).astype(np.int16)).clip(-127, 127)
        return batch._replace(restarts=batch.restarts | torch.tensor(is_fresh))
