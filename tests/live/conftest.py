"""Fixtures for the tests that open PortAudio in their own process."""

import os
import sys
from unittest import mock

import pytest

from echo_ddsaf.live import LiveSession
from tests.live import harness


@pytest.fixture(scope="module")
def server():
    with (
        harness.checked_server() as server,
        mock.patch.dict(os.environ, server.environment(), clear=True),
    ):
        # PortAudio lists the devices as it starts, which an earlier test may have made it do.
        if library := sys.modules.get("sounddevice"):
            library._terminate()
            library._initialize()
        yield server


@pytest.fixture
def session(server):
    return LiveSession(buffer_ms=harness.BUFFER_MS)
