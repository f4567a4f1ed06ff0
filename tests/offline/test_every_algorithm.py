import numpy as np
import pytest

from streambal import InputError, offline
from tests.streams import plus_minus, signed_prefix, unit_vectors

NAMES = ["prefix_spencer", "refine", "gram_schmidt_walk", "beck_fiala_round"]
NAMES += [name for name in offline.__all__ if name.startswith("sample_")]
AWKWARD = {
    "rank one": np.outer(np.linspace(1, 2, 60), [1, 2, 3]),
    "repeated": np.ones((41, 4)),
    "zero rows": plus_minus(50, 3) * (np.arange(50) % 3 == 0)[:, None],
    "all zero": np.zeros((20, 3)),
    "n < m": plus_minus(5, 40),
    "n = 1": np.array([[1.0, -2.0]]),
    "n = 0": np.zeros((0, 2)),
    "huge": unit_vectors(40, 3) * 1e250,
    "tiny": unit_vectors(40, 3) * 1e-250,
    "mixed units": unit_vectors(90, 4) * [1e6, 1, 1e-6, 0],
}
pytestmark = pytest.mark.parametrize("color", [getattr(offline, name) for name in NAMES])


@pytest.mark.parametrize("rows", AWKWARD.values(), ids=AWKWARD)
def test_awkward_input_gets_measured_signs_that_a_seed_repeats(color, rows):
    untouched = rows.copy()
    result = color(rows, seed=3)
    assert result.signs.shape == (len(rows),)
    assert set(result.signs) <= {-1, 1}
    assert result.signs.tolist() == color(rows, seed=3).signs.tolist()
    assert np.array_equal(rows, untouched)
    if len(rows):
        longest = np.abs(rows).max() * np.sqrt(rows.shape[1])
        assert result.discrepancy == pytest.approx(np.abs(result.signs @ rows).max(), abs=1e-9 * longest)
        assert result.prefix_discrepancy == pytest.approx(signed_prefix(rows, result.signs))
        assert result.discrepancy <= 4 * longest


def test_each_sign_is_fair(color):
    rows = np.abs(unit_vectors(12, 3))
    assert np.abs(np.mean([color(rows, seed=seed).signs for seed in range(400)], axis=0)).max() < 0.2


@pytest.mark.parametrize("rows", [[1, 2, 3], [[1, np.nan]], [["a"]]])
def test_bad_rows_are_refused(color, rows):
    with pytest.raises(InputError):
        color(rows)
