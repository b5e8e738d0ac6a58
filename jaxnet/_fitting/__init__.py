"""Least squares, intervals, and the experiments that they are applied to."""
