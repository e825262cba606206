"""What a speech recogniser hears when someone talks over the echo, and from echo alone.

The echo is real: the far-end recordings. Each talker of DATA/speech/eval, whom no network has
heard, is added to one of them from its midpoint. openai/whisper-base transcribes greedily, so a
run repeats exactly. The talkers come with no text, so the reference is model-labelled: it is the
same recogniser's transcript of the voice with no echo. A talker on whom that fails is left out.

  word errors       edits over the reference's words, on the voice's span and half a second before
  words from echo   words transcribed from the whole recordings with no voice added
  far end's words   those of them that are also in the far end's own transcript; the rest are
                    misheard, or invented by the recogniser, which it does even for silence
"""

import argparse
from collections import Counter
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from tools.benchmarks import command
from tools.benchmarks.data import RATE_HZ, load_clips, load_talkers
from tools.benchmarks.peers import Audio
from tools.benchmarks.quality import add_voice, unclipped_echoes
from tools.benchmarks.systems import SYSTEMS

MODEL = "openai/whisper-base"
VOICE_LEVELS_DB = (0, -10)  # over the echo
# With fewer, the recogniser stopped early, and the talker's other words would count as errors.
MIN_REFERENCE_WORDS = 5
MARGIN_FRAMES = RATE_HZ // 2
# Faster than anyone speaks. It stops the recogniser when it repeats itself.
MAX_TOKENS_PER_S = 6


class Recogniser:
    def __init__(self) -> None:
        import torch
        import transformers

        torch.set_num_threads(1)
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        self._processor = transformers.AutoProcessor.from_pretrained(MODEL)
        self._model = transformers.WhisperForConditionalGeneration.from_pretrained(MODEL)

    def words(self, text: str) -> list[str]:
        """Whisper's own normal form: no case, no punctuation, one spelling."""
        return list(self._processor.tokenizer.normalize(text).split())

    def hear(self, audio: Audio) -> list[str]:
        """The words in the first 30 s."""
        features = self._processor(audio, sampling_rate=RATE_HZ, return_tensors="pt")
        tokens = self._model.generate(
            features.input_features,
            language="en",
            task="transcribe",
            do_sample=False,
            num_beams=1,
            max_new_tokens=MAX_TOKENS_PER_S * min(len(audio) // RATE_HZ + 1, 30),
        )
        return self.words(self._processor.batch_decode(tokens, skip_special_tokens=True)[0])


def word_errors(said: Sequence[str], heard: Sequence[str]) -> int:
    """The fewest substitutions, deletions and insertions: Levenshtein's distance."""
    row = list(range(len(heard) + 1))
    for i, word in enumerate(said, 1):
        above, row = row, [i]
        for j, other in enumerate(heard):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def _measure(arguments: argparse.Namespace) -> object:
    clips = load_clips(arguments.data, talk="far")[: arguments.first]
    talkers = load_talkers(arguments.data)[: arguments.first]
    pairs = list(zip(cycle(unclipped_echoes(clips)), talkers))
    recogniser = Recogniser()
    references = [
        recogniser.hear(np.pad(add_voice(*pair).voice, (MARGIN_FRAMES, 0))) for pair in pairs
    ]
    usable = [i for i, words in enumerate(references) if len(words) >= MIN_REFERENCE_WORDS]
    pairs, references = [pairs[i] for i in usable], [references[i] for i in usable]
    known = sum(map(len, references))
    far_words = [Counter(recogniser.hear(clip.far)) for clip in clips]
    result: dict[str, object] = {"references": [" ".join(words) for words in references]}
    rows = []
    for name in arguments.systems:
        system, row, transcripts = SYSTEMS[name], [name], {}
        for level_db in VOICE_LEVELS_DB:
            heard = []
            for mix in (add_voice(*pair, level_db) for pair in pairs):
                clean = system(mix.clip.mic, mix.clip.far, RATE_HZ)
                heard.append(recogniser.hear(clean[mix.span.start - MARGIN_FRAMES : mix.span.stop]))
            errors = sum(map(word_errors, references, heard))
            row.append(f"{errors / known:.1%} ({errors} of {known})" if known else "")
            transcripts[f"voice at {level_db} dB"] = [" ".join(words) for words in heard]
        leaks = [recogniser.hear(system(clip.mic, clip.far, RATE_HZ)) for clip in clips]
        shared = (Counter(leak) & far for leak, far in zip(leaks, far_words, strict=True))
        rows.append([*row, str(sum(map(len, leaks))), str(sum(x.total() for x in shared))])
        transcripts["echo alone"] = [" ".join(words) for words in leaks]
        result[name] = {"figures": rows[-1][1:], "transcripts": transcripts}
    levels = [f"word errors at {level_db} dB" for level_db in VOICE_LEVELS_DB]
    command.print_table(["system", *levels, "words from echo", "far end's words"], rows)
    return result


def main() -> None:
    parser = command.new_parser(__doc__)
    command.add_choice_list(
        parser, "--systems", SYSTEMS, ["untouched", "speex", "speex-pre", "aec3", "default"]
    )
    parser.add_argument("--first", type=command.positive, metavar="N", help="use only N clips")
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
