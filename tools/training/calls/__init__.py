"""Simulated calls: their voices, noises, devices and networks."""
