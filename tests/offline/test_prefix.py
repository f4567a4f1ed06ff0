import numpy as np
import pytest

from streambal import offline
from streambal.offline import PrefixConstants
from streambal.offline.projection import project
from tests.offline.oracles import ProjectionProblem, exhaustive_optimum
from tests.streams import hadamard, plus_minus, signed_prefix, unit_vectors


@pytest.mark.parametrize(("count", "dim", "radius"), [(200, 8, 1.5), (40, 70, 3.0), (300, 3, 0.5), (1, 1, 0.2)])
def test_gaussian_sampling_is_the_projection_that_a_qp_solver_finds(count, dim, radius):
    rows = plus_minus(count, dim)
    target = 2 * np.random.default_rng(7).standard_normal(count)
    found = offline.gaussian_sampling(rows, radius, seed=7, gaussian_scale=2)
    np.testing.assert_allclose(found, ProjectionProblem(rows, target, radius).solve(), atol=2e-3)


def test_without_binding_prefixes_the_projection_is_a_clip():
    target, ones, far = np.linspace(-3, 3, 50), np.ones(50), np.full(1, 1e6)
    found = project(target, plus_minus(50, 4), (-ones, ones), (-far, far), 20_000, 1e-8)
    np.testing.assert_allclose(found, np.clip(target, -1, 1), atol=1e-4)


@pytest.mark.parametrize("constants", [PrefixConstants(radius=1), PrefixConstants(radius=1, as_printed=True)])
def test_one_round_from_any_start_fixes_many_and_moves_prefixes_little(constants):
    rows = plus_minus(600, 9)
    start = np.random.default_rng(1).uniform(-0.9, 0.9, 600)
    start[::7] = 1
    point = offline.prefix_partial_coloring(rows, start, seed=1, constants=constants)
    assert np.abs(point).max() <= 1
    assert (point[::7] == 1).all()
    assert np.count_nonzero(np.abs(point) == 1) > 86 + 50
    assert signed_prefix(rows, point - start) < 3.05


@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda seed: plus_minus(1024, 16, seed), 3),
        (lambda seed: plus_minus(256, 256, seed), 1.7),
        (lambda _: hadamard(256), 2.3),
    ],
)
def test_prefix_spencer_meets_its_targets(make, target):
    found = [offline.prefix_spencer(make(seed), seed=seed) for seed in range(8)]
    assert np.mean([result.prefix_discrepancy for result in found]) <= target * np.sqrt(make(0).shape[1])
    assert not any(result.fallback for result in found)


def test_the_papers_constants_run_both_phases_within_the_papers_radius():
    result = offline.prefix_spencer(plus_minus(400, 2), seed=1, constants=PrefixConstants.paper())
    assert not result.fallback
    assert result.prefix_discrepancy < 112 * np.sqrt(2)


def test_rounds_that_stall_say_so():
    constants = PrefixConstants(radius=1e-6, widening=1, gaussian_scale=1e-6, iterations=5)
    assert offline.prefix_spencer(plus_minus(40, 4), seed=1, constants=constants).fallback


def test_refine_meets_its_target():
    assert np.mean([offline.refine(plus_minus(1024, 16, seed), seed=seed).prefix_discrepancy for seed in range(6)]) <= 6


@pytest.mark.parametrize("make", [plus_minus, unit_vectors])
def test_refine_is_near_the_exhaustive_optimum(make):
    for seed, (count, dim) in enumerate([(5, 2), (12, 3), (16, 16), (18, 6), (20, 4), (20, 10)]):
        rows = make(count, dim, seed)
        assert offline.refine(rows, seed=seed).prefix_discrepancy <= 1.15 * exhaustive_optimum(rows)


def test_refine_works_off_a_carried_imbalance():
    rows, carried = unit_vectors(500, 4), np.array([20.0, -20, 0, 5])
    result = offline.refine(rows, carried=carried, seed=1)
    assert result.prefix_discrepancy == pytest.approx(signed_prefix(rows, result.signs, carried))
    assert np.abs(carried + result.signs @ rows).max() < 1.5


def test_refine_keeps_an_online_assignment_that_it_cannot_beat():
    rows = unit_vectors(400, 24)
    strong = offline.refine(rows, seed=1, effort=3)
    result = offline.refine(rows, seed=2, effort=0, online=strong.signs)
    assert result.fallback
    assert result.signs.tolist() == strong.signs.tolist()


def test_refine_with_an_unequal_share():
    rows = np.abs(unit_vectors(1000, 3))
    signs = offline.refine(rows, share=0.1, seed=1).signs
    assert np.abs(np.cumsum(((signs > 0) - 0.1)[:, None] * rows, axis=0)).max() < 1


def test_refine_leans_against_a_large_row_before_it_comes():
    rows = unit_vectors(2000, 3)
    rows[[500, 1400]] = [[12, 0, 0], [0, -12, 0]]
    assert offline.refine(rows, seed=1).prefix_discrepancy < 7.5  # 6 is the least possible
    assert offline.refine(rows, seed=1, effort=0).prefix_discrepancy > 10
