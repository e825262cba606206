"""Adapters for voice-agent frameworks: the modules `pipecat` and `livekit`, each with its extra."""
