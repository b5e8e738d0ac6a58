"""Many solves on a grid, spread over devices."""
