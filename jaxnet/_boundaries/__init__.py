"""The densities, and the Ω, at which a network changes regime."""
