"""The theory of mixed traffic: the master equation, closed on pairs of neighbouring sites.

Newton's steps are linear in the numbers of pairs. In their ratios to chance, a queued motor's slim chance of
being free is a curved boundary, and the search diverges. Every state has a trace of landings and starts above
its solution, since a step can lower a density by far more than it can raise one. After a change, run
`validation.mixtures`. A preconditioner in float32 is faster, but fails on the tiny densities of a film that
begins empty. Better first guesses for the queued states save no step.

A tail on the law of gaps, exact for two motors, is left out. On a ring with speeds of 1 and 0.2 and a density
of 0.05 it took the current from 2.1 times the true one to 1.2. But it leaves the contact of like motors
nearly free, which wide cells would then bias.

A kind whose density is nowhere above 1e-17, or 1e-11 in float32, is reported as 0. Its slopes are kept.
"""
