"""What one segment does between two reservoirs. Knows nothing of networks.

The finite laws are derived, and then mended by fitted factors:

- TASEP is the exact matrix-product solution, inverted from its generating function at a cost independent of
  N.
- PASEP is a shorter TASEP between two end layers of about 1.5q/(1 − q) sites, plus a diffusive current.
  Factors act on that length, its two rates, the layers and that current.
- In TASEP-LK each end carries the current of a segment without exchange, whose other rate is what the far
  end's branch delivers. Conservation gives the mean density. Factors act on the far rate, the length and the
  end site's exchange, and there are corrections to the density and the mean current.
- Profiles take TASEP's exact steps from site to site, at the local rates, with a correction to each site's
  odds. The mean is then made the segment's density.

The fitted parts are seven small perceptrons, with about 3,300 weights in `fitted.json`. `python -m
experiments.finite.fit` makes their synthetic data and the weights, from one seed. The data cover 1 to 520
sites, end rates from 0 to 3, Ω from 0.001 to 50 and q up to 0.99. A faster end holds its site full, and
faster exchange leaves only thin layers at the ends; both have formulas of their own. Where motors or holes
are rare, the fitted law is held in a band around the closed form for those that never meet, whose error is at
most a few times the density. Below a density of 1e-4 the band has no width.

A change to what the weights multiply needs a new fit. After any change, run the validations
`finite_segments`, `dilute` and `jams`.
"""
