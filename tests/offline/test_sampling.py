from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import stats

from streambal import InputError, offline
from streambal.offline import SamplingConstants
from streambal.offline.banaszczyk import papers_sigma
from streambal.offline.leverage import CoinColoring
from streambal.offline.spencer import reduce_columns
from streambal.online.transition import step_probability
from tests.streams import hadamard, plus_minus, unit_vectors


def sparse_rows(count, dim, degree, seed=0):
    random = np.random.default_rng(seed)
    columns = np.concatenate([random.choice(dim, degree, replace=False) for _ in range(count)])
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, np.arange(count + 1) * degree), (count, dim))


def test_leverage_scores_and_find_vector_match_an_explicit_null_space():
    rows = unit_vectors(30, 4) @ np.random.default_rng(1).normal(size=(4, 6))
    basis = scipy.linalg.null_space(rows.T)
    scores = offline.leverage_scores(rows)
    np.testing.assert_allclose(scores, (basis**2).sum(axis=1))
    assert scores.sum() == pytest.approx(26)
    np.testing.assert_allclose(offline.find_vector(rows, 3), basis @ basis[3] / scores[3], atol=1e-12)
    with pytest.raises(InputError, match="leverage is zero"):
        offline.find_vector(np.eye(3), 0)


def plain_column_reduction(rows, uniforms, constants):
    point = np.zeros(len(rows))
    for u in uniforms:
        movable = np.flatnonzero(np.abs(point) < 1 - constants.eta)
        basis = scipy.linalg.null_space(np.vstack([rows[movable].T, point[movable]]))
        for k in np.argsort(np.abs(point[movable]), kind="stable"):
            value, leverage = point[movable[k]], basis[k] @ basis[k]
            up, down = (point[movable] + (sign - value) * basis @ basis[k] / leverage for sign in (1, -1))
            if leverage >= 1 - constants.gamma and max(np.abs(up).max(), np.abs(down).max()) <= 1 + 1e-12:
                break
        point[movable] = up if u < (1 + value) / 2 else down
    return point


def test_column_reduction_follows_the_papers_steps_and_keeps_the_sum_at_zero():
    rows, constants = unit_vectors(80, 3), SamplingConstants(fraction=0.7)
    coloring = CoinColoring(80, constants, np.random.default_rng(1))
    reduce_columns(coloring, rows)
    uniforms = np.r_[0, np.random.default_rng(1).random(56)[1:]]
    np.testing.assert_allclose(coloring.point, plain_column_reduction(rows, uniforms, constants), atol=1e-8)
    assert np.count_nonzero(np.abs(coloring.point) == 1) == 56
    assert np.abs(coloring.point @ rows).max() < 1e-9


@pytest.mark.parametrize(("count", "dim", "bits", "discrepancy"), [(1024, 16, 0.83, 1.4), (256, 256, 0.8, 2.6)])
def test_sample_spencer_meets_its_targets(count, dim, bits, discrepancy):
    found = [offline.sample_spencer(plus_minus(count, dim, seed), seed=seed) for seed in range(6)]
    assert np.mean([result.entropy_bits for result in found]) >= bits * count
    assert np.mean([result.discrepancy for result in found]) <= discrepancy * np.sqrt(dim)


@pytest.mark.parametrize(
    ("sample", "rows"),
    [
        (offline.sample_spencer, unit_vectors(9, 2)),
        (offline.sample_spencer, unit_vectors(6, 5)),
        (offline.sample_beck_fiala, sparse_rows(7, 3, 1)),
    ],
)
def test_observed_frequencies_agree_with_the_reported_entropy(sample, rows):
    runs, counts, chance = 2500, Counter(), {}
    for seed in range(runs):
        result = sample(rows, seed=seed, constants=SamplingConstants(attempts=1))
        counts[result.signs.tobytes()] += 1
        assert chance.setdefault(result.signs.tobytes(), 2**-result.entropy_bits) == pytest.approx(
            2**-result.entropy_bits
        )
    expected = np.array([chance[signs] for signs in counts])
    assert 0.97 < expected.sum() < 1 + 1e-9
    assert len(counts) >= 8
    assert stats.chisquare(list(counts.values()), expected / expected.sum() * runs).pvalue > 1e-3


def test_a_retry_costs_entropy_and_a_fallback_says_so():
    rows = plus_minus(64, 4)
    once, retried = (offline.sample_spencer(rows, seed=1, constants=SamplingConstants(attempts=n)) for n in (1, 8))
    assert retried.entropy_bits == pytest.approx(once.entropy_bits - 3)
    hopeless = offline.sample_spencer(rows, seed=1, constants=replace(SamplingConstants.paper(), column_ratio=1))
    assert hopeless.fallback
    assert hopeless.entropy_bits is None
    assert offline.sample_banaszczyk(rows, seed=1, limit=1e-9).fallback


def test_beck_fiala_stays_under_twice_the_degree():
    for seed, (count, dim, degree) in enumerate([(300, 20, 2), (200, 200, 3), (500, 60, 5), (60, 5, 1)]):
        rows = sparse_rows(count, dim, degree, seed)
        start = np.random.default_rng(seed).uniform(-1, 1, count)
        assert np.abs((offline.beck_fiala_round(rows, start, seed=seed).signs - start) @ rows).max() < 2 * degree
        sampled = offline.sample_beck_fiala(rows, seed=seed)
        assert sampled.discrepancy == np.abs(sampled.signs @ rows).max() < 2 * degree
        assert sampled.entropy_bits > 0.35 * count
        dense = offline.sample_beck_fiala(rows.toarray(), seed=seed)
        assert (dense.signs.tolist(), dense.prefix_discrepancy) == (sampled.signs.tolist(), sampled.prefix_discrepancy)


@pytest.mark.parametrize("robustness", [0, 0.1, 0.5, 1])
@pytest.mark.parametrize("dim", [3, 12])
def test_the_gram_schmidt_walk_meets_its_covariance_bound(robustness, dim):
    rows, runs = unit_vectors(10, dim) * np.linspace(0.5, 1, 10)[:, None], 3000
    signs = np.array([offline.gram_schmidt_walk(rows, seed=seed, robustness=robustness).signs for seed in range(runs)])
    stacked = np.hstack([np.sqrt(robustness) * np.eye(10), np.sqrt(1 - robustness) * rows])
    sums = signs @ stacked
    # Cov(Bz) ≼ I; sampling alone lifts the top eigenvalue to about (1 + √(10/runs))².
    assert np.linalg.eigvalsh(sums.T @ sums / runs).max() < 1.15
    assert np.abs(signs.mean(axis=0)).max() < 4 / np.sqrt(runs)


def test_the_gram_schmidt_walk_keeps_the_mean_of_its_start():
    rows, start = unit_vectors(8, 2), np.array([0.8, -0.8, 0, 1, -1, 0.3, 0.5, -0.2])
    signs = [offline.gram_schmidt_walk(rows, seed=seed, start=start).signs for seed in range(2000)]
    np.testing.assert_allclose(np.mean(signs, axis=0), start, atol=0.08)


def test_the_stacked_walk_reports_its_min_entropy():
    result = offline.gram_schmidt_walk(unit_vectors(64, 4), seed=1, robustness=0.5)
    assert 2**-result.entropy_bits == pytest.approx(np.exp(-64 / 4))


@pytest.mark.parametrize("sample", [offline.sample_banaszczyk, offline.sample_random_split, offline.gram_schmidt_walk])
def test_the_sum_does_not_grow_with_the_number_of_items(sample):
    rows = unit_vectors(3000, 8) * np.random.default_rng(1).uniform(0.2, 1, (3000, 1))
    assert np.mean([sample(rows, seed=seed).discrepancy for seed in range(5)]) < 3.5  # a coin gives about 20
    assert sample(hadamard(64), seed=1).discrepancy < 5 * 8


def test_random_split_has_half_a_bit_an_item():
    rows = unit_vectors(8, 2)
    counts = Counter(offline.sample_random_split(rows, seed=seed).signs.tobytes() for seed in range(2000))
    assert stats.entropy(list(counts.values()), base=2) >= 4


def test_the_papers_sigma_makes_zeros_rare_enough():
    def zero_chance(sigma):
        return 1 - 2 * step_probability(0.5 / sigma**2, 0.0)

    assert zero_chance(papers_sigma(2)) < np.exp(-12) / 6 < zero_chance(papers_sigma(2) / 1.02)
    assert not offline.sample_banaszczyk(unit_vectors(50, 25), seed=1, sigma="paper").fallback
