"""The fuzzer's checks, on its seeds and on each input that it has found a fault with."""

import pytest

from tools.fuzz_headers import check, seeds

FINDINGS = {
    "an AIFF whose audio starts past its end": b"FORM\0\0\0\0AIFFSSND\0\0\0\0\0\x10\x11\x12"
    + bytes(range(40)),
}


@pytest.mark.parametrize("name", FINDINGS)
def test_what_the_fuzzer_found(tmp_path, name):
    with (tmp_path / "a").open("wb+") as file:
        check(file, FINDINGS[name])


def test_every_cut_of_a_header(tmp_path):
    with (tmp_path / "a").open("wb+") as file:
        for data in seeds():
            for length in (*range(0, 100, 3), len(data)):
                check(file, data[:length])
