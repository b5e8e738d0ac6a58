"""The one description of the traffic. `describe` builds it, and the engines read nothing else."""
