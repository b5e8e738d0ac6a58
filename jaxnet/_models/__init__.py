"""What users describe motors with: the paper's models, their own, and a `Motor` in laboratory units."""
