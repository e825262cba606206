"""Benchmarks of the file mode."""
