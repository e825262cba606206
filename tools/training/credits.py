"""Write the credits that must ship with the weights, from the data folder's index."""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

from echo_ddsaf.canceller import _suppressor

HEAD = """# Credits for the training sound

`suppressor.npz`, `denoiser.npz` and `file_suppressor.npz` were trained on the sound below. It was
excerpted, mixed, filtered and resampled, and none of it ships with the package. Some voices were
cleaned with GTCRN (Rong et al., MIT licence). The CC BY licences are at
https://creativecommons.org/licenses/.

## LibriSpeech

- Vassil Panayotov, Guoguo Chen, Daniel Povey and Sanjeev Khudanpur (CC BY 4.0)
"""


def credits(index: Path) -> str:
    by_collection: dict[str, set[str]] = defaultdict(set)
    with index.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
            if "/train/" in row["path"]:
                collection = row["original_data_set"].split(", ")[0].split("; ")[0]
                collection = collection.split(" (")[0]
                licence = row["licence"].split(" (")[0]
                by_collection[collection].add(f"- {row['credit']} ({licence})\n")
    return HEAD + "".join(
        f"\n## {name}\n\n{''.join(sorted(lines))}" for name, lines in sorted(by_collection.items())
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, with extra/index.tsv")
    text = credits(parser.parse_args().data / "extra" / "index.tsv")
    Path(_suppressor.__file__).with_name("CREDITS.md").write_text(text, encoding="utf-8")
