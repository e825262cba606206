"""CPU time, memory and start-up."""
