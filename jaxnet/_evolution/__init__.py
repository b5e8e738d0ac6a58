"""Densities in time: the conservation law on cells, and its steps."""
