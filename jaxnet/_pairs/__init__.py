"""The theory of mixed traffic: the master equation, closed on pairs of neighbouring sites."""
