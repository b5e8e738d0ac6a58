"""What is built on many solves: boundaries, sweeps and fits."""
