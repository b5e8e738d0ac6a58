"""What one segment does between two reservoirs. Knows nothing of networks."""
