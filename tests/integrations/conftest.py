import socket

import numpy as np
import pytest

import tools.benchmarks.agents  # noqa: F401 (turns off native telemetry, which no fixture can see)
from echo_ddsaf.canceller._duplex._loop import Loop


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """The frameworks swallow many errors, so an attempt is counted as well as refused."""
    attempts, connect = [], socket.socket.connect

    def connect_on_loopback(self, address):
        return connect(self, address) if address[0] == "127.0.0.1" else refuse(address)

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("these tests use no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", connect_on_loopback)
    yield
    assert not attempts


@pytest.fixture
def reference(monkeypatch):
    """A function that gives all the reference that has reached the canceller."""
    blocks, clean = [], Loop.clean

    def recording(self, samples, tape, frames, spare):
        blocks.append(np.pad(tape[:frames], (0, max(frames - tape.size, 0))))
        return clean(self, samples, tape, frames, spare)

    monkeypatch.setattr(Loop, "clean", recording)
    return lambda: np.concatenate(blocks)
