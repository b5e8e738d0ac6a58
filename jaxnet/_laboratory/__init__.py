"""A laboratory's tables, the predictions for them, and the fit of one motor to them all."""
