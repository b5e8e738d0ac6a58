"""`expect`: simulated averages with slopes, by likelihood ratios."""
