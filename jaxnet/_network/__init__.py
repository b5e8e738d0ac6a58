"""Directed multigraphs of filaments. Knows nothing of models."""
