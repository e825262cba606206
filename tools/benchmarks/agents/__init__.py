"""Voice agents in real frameworks, with a simulated client and room in place of the network."""

import os

# Pipecat's voice detector runs on ONNX Runtime, which otherwise reports to its maker.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
