"""Where `zeros` puts an array, and what that costs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from echo_ddsaf._kernels import full, zeros

LARGE = 1 << 15  # numbers, in an array that gets pages of its own
WRITE_IN_A_CHILD = f"""
import os
from echo_ddsaf._kernels import zeros
array = zeros({LARGE})
if not os.fork():
    array[...] = 1
    os._exit(0)
assert os.wait()[1] == 0 and not array.any()
"""


def test_lanes_start_on_a_cache_line():
    assert {zeros(size).ctypes.data % 64 for size in (*range(1, 40), LARGE)} == {0}


@pytest.mark.skipif(sys.platform != "linux", reason="asks Linux which pages are in memory")
def test_a_large_array_takes_memory_only_where_it_is_written():
    def pages_in_memory(array):
        page_bytes = os.sysconf("SC_PAGE_SIZE")
        with Path("/proc/self/pagemap").open("rb", buffering=0) as file:
            file.seek(8 * (array.ctypes.data // page_bytes))
            entries = np.frombuffer(file.read(8 * (array.nbytes // page_bytes)), np.uint64)
        return np.count_nonzero(entries >> 63)

    np.ones(4 * LARGE).sum()  # leaves used memory for an ordinary allocator to hand out again
    array = zeros(LARGE)
    array[0] = 1
    assert pages_in_memory(array) < pages_in_memory(full(1, LARGE))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_write_into_its_parents_large_array():
    subprocess.run([sys.executable, "-c", WRITE_IN_A_CHILD], check=True)
