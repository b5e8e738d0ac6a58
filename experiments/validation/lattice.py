"""Calibration of the simulation's error bars: z-scores against the master equation over many keys."""

import itertools
import warnings

import numpy as np

import jaxnet as jn
from tests.test_lattice import MODELS, TINY, exact, z_scores

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for (name, (kind, rest)), replicas in itertools.product(MODELS.items(), (1, 24)):
        truth = exact(0.45, **rest)
        runs = [
            jn.simulate(TINY, kind(0.45, **rest), sites=2, time=3e3, key=k, replicas=replicas)
            for k in range(50)
        ]
        scores = {part: [z_scores(run, {part: truth[part]}) for run in runs] for part in truth}
        print(
            name,
            f"{replicas} replicas:",
            *(f"{k} {np.sqrt(np.mean(np.square(z))):.2f}" for k, z in scores.items()),
        )
