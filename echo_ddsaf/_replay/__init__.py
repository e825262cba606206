"""Runs a call that `DuplexCanceller` dumped through the canceller again, and explains it."""
