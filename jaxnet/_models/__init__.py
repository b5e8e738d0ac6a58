"""Segment laws with their parameters, behind the one interface that the solver knows."""
