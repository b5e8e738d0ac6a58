"""The stochastic process itself, site by site. Knows nothing of the mean field."""
