"""Time with finite segments over time with infinite ones, summed over a seventh of the stress set."""

import itertools

from experiments import stress_set
from experiments.benchmarks.timing import begin, row, seconds

if __name__ == "__main__":
    begin("Model", "Infinite, ms", "20 sites", "400 sites")
    for kind in stress_set.KINDS:
        cases = [
            case for case in itertools.islice(stress_set.cases(kind), 0, None, 7) if case.family != "ER c=30"
        ]
        for sites in (None, 20):
            stress_set.solve(cases[0], sites)
        long, *finite = (
            seconds(lambda n=n, cs=cases: [stress_set.solve(c, n) for c in cs]) for n in (None, 20, 400)
        )
        row(kind, 1e3 * long / len(cases), *(time / long for time in finite))
