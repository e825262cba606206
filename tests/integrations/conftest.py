import socket

import numpy as np
import pytest

import tools.benchmarks.agents  # noqa: F401 (turns off native telemetry, which no fixture can see)
from echo_ddsaf import EchoCanceller


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """The frameworks swallow many errors, so an attempt is counted as well as refused."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("these tests use no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    yield
    assert not attempts


@pytest.fixture
def reference(monkeypatch):
    """A function that gives all the reference that has reached the canceller."""
    blocks, process = [], EchoCanceller.process

    def recording(self, *, mic, far):
        blocks.append(far)
        return process(self, mic=mic, far=far)

    monkeypatch.setattr(EchoCanceller, "process", recording)
    return lambda: np.concatenate(blocks)
