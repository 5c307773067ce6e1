"""The correction's solver, beside a plain one that starts again for each unknown it drops."""

import numpy as np
import pytest

from onlinesci.models.small_ridge import SmallRidge

PENALTY = 2.0


def plainly(rows, prior, positive):
    sums = sum(np.outer(row[:-1], row) for row in rows)
    sums += PENALTY * np.column_stack([np.eye(len(prior)), prior])
    free, weights = list(range(len(prior))), np.zeros(len(prior))
    while free:
        system = sums[np.ix_(free, [*free, -1])]
        for i in range(len(free)):
            pivot = system[i] / system[i, i]
            system -= np.outer(system[:, i], pivot)
            system[i] = pivot
        if not positive or system[:, -1].min() >= 0:
            weights[free] = system[:, -1]
            break
        del free[system[:, -1].argmin()]
    return weights.tolist()


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("size", [1, 5, 7])
def test_the_weights_are_the_plain_solvers_to_the_last_bit_in_any_layout(size, positive):
    rng = np.random.default_rng(size)
    for order in "CF" * 25:
        rows, prior = rng.normal(size=(32, size + 1)), rng.random(size).tolist()
        fit = SmallRidge(prior, PENALTY, positive)
        fit.update(np.asarray(rows.T, order=order), 1.0)
        assert fit.weights == plainly(rows, prior, positive)
