"""Steady states of a network, from the balance of currents at its junctions."""
