"""The ways to run a call. Each needs packages of its own, so none is imported before its use."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

TRANSPORTS = ("protobuf", "twilio", "webrtc", "unstamped", "livekit")


def harness(transport: str) -> tuple[Callable[..., Any], Callable[..., Any], int]:
    """What runs a call, the adapter, and the microphone's rate."""
    name = {"webrtc": "webrtc", "livekit": "livekit"}.get(transport, "websocket")
    module = import_module(f"tools.benchmarks.agents.{name}_call")
    call, framework = module.call, "livekit" if transport == "livekit" else "pipecat"
    if transport == "twilio":
        call = partial(call, module.Twilio())
    elif name == "websocket":
        call = partial(call, module.Protobuf(is_stamped=transport == "protobuf"))
    adapter = import_module(f"echo_ddsaf.integrations.{framework}").cancel_echo
    return call, adapter, module.MIC_RATE_HZ
