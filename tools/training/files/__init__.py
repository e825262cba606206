"""Trains the network of the file mode's suppressor."""
