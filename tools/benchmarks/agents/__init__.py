"""Voice agents in real frameworks, with a simulated client and room in place of the network."""
