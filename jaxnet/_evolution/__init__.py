"""Densities in time: the conservation law on cells, and its steps.

Each segment is cut into equal cells, or fewer if they would be shorter than a site. Between cells the current
is Godunov's, from limited slopes within them, and each junction is one site. Steps are 1/p long, or less
where links are faster, so the shortest segment does not set them.

Where nothing is traced, a film is one loop of any length. A reverse gradient keeps about 2√steps frames, by
checkpointing chunks of steps. The loop is a `scan`, and not diffrax, whose checkpointing loop has no forward
mode, which `fit` needs; nor is the junctions' step that of an ODE.
"""
