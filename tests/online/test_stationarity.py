import math

import numba
import numpy as np
import pytest
from scipy import stats

from streambal import Balancer
from streambal.online import triple
from tests.streams import unit_vectors

RUNS = 3000
NORMS = {
    "1": np.ones(300),
    "0.5": np.full(300, 0.5),
    "0.1": np.full(3000, 0.1),
    "mixed": np.random.default_rng(2).choice([1, 0.5, 0.1], 400),
    "growing": np.linspace(0.2, 4, 60),
    "a last long vector": np.r_[np.full(200, 0.5), 5],
}


def final_vectors(policy, norms):
    """The front's position and the three walkers after a stream, over many seeds."""
    norms = np.r_[max(1, norms[0]), norms]  # R is at least 1, so that σ' = σ/‖v‖ differs from 1
    rows = unit_vectors(len(norms), 2) * norms[:, None]
    finals = []
    for seed in range(RUNS):
        balancer = Balancer(2, policy=policy, seed=seed)
        balancer.assign_many(rows)
        finals.append(balancer._walk.buffer.vectors.copy())
    return np.array(finals), norms.max(), rows[-1] / norms[-1]


@pytest.mark.parametrize("norms", NORMS)
def test_the_papers_walk_stays_gaussian(norms):
    finals, longest, last = final_vectors("stationary", NORMS[norms])
    for direction in (last, [1, 0], [0, 1]):
        assert stats.kstest(finals[:, 0] @ direction / longest, "norm").pvalue > 1e-3


@pytest.mark.parametrize("norms", NORMS)
def test_each_of_the_three_walkers_stays_gaussian(norms):
    finals, longest, last = final_vectors("triple", NORMS[norms])
    for walker in (1, 2, 3):
        for direction in (last, [1, 0]):
            assert stats.kstest(finals[:, walker] @ direction / (0.85 * longest), "norm").pvalue > 1e-3


def test_the_walkers_add_up_to_the_signed_sum():
    rows = unit_vectors(5000, 3) * np.linspace(1, 3, 5000)[:, None]
    balancer = Balancer(3, policy="triple", seed=1)
    signs = 1 - 2 * balancer.assign_many(rows)
    np.testing.assert_allclose(balancer._walk.buffer.vectors[1:4].sum(axis=0), signs @ rows, atol=1e-9)


@numba.njit
def steps_over_the_unit_interval(up, down, count):
    steps = np.empty((count, 3))
    for i in range(count):
        steps[i] = triple.coupled_steps(up, down, (i + 0.5) / count)
    return steps


def test_the_coupling_gives_only_plus_or_minus_one_and_keeps_each_walkers_chances():
    random = np.random.default_rng(3)
    variance = 0.85**2
    for _ in range(300):
        square = random.choice([1.0, random.random(), 1e-6])
        alongs = random.normal(size=3) * random.choice([0, 0.1, 1, 30])
        up, down = (
            tuple(math.exp(min(0, -(square + 2 * side * x) / (2 * variance))) / 3 for x in alongs) for side in (1, -1)
        )
        steps = steps_over_the_unit_interval(up, down, 20_000)
        assert set(steps.sum(axis=1)) <= {-1, 1}
        np.testing.assert_allclose((steps == 1).mean(axis=0), up, atol=3e-4)
        np.testing.assert_allclose((steps == -1).mean(axis=0), down, atol=3e-4)
