"""Latency, xruns and quality of live audio, on private sound servers."""
