import mpmath
import numba
import numpy as np
import pytest

from streambal.online import transition


def p(sigma, x):
    return transition.step_probability(0.5 / sigma**2, x / sigma**2)


def r(sigma, x):
    return 1 - p(sigma, x) - p(sigma, -x)


def reference(sigma, x):
    with mpmath.workdps(40):
        sigma, x = mpmath.mpf(sigma), mpmath.mpf(x)
        if sigma <= 30:
            terms = range(1, int(15 * sigma) + 10)
            return float(mpmath.fsum((-1) ** (j - 1) * mpmath.exp(-j * (2 * x + j) / (2 * sigma**2)) for j in terms))
        # Boole summation: p = Σ (−a)^k / k! · L^(2k)(b), for the logistic L. Here a < 6e-4.
        a, b = 1 / (2 * sigma**2), x / sigma**2
        derivatives = list(mpmath.diffs(lambda t: 1 / (1 + mpmath.exp(t)), b, 12))
        return float(sum((-a) ** k / mpmath.factorial(k) * derivatives[2 * k] for k in range(7)))


@pytest.mark.parametrize("sigma", [0.3, 0.5, 1, 2, 2.99, 3.01, 3.5, 5, 10, 29, 31, 100, 1e3, 1e4, 1e6])
def test_probability_matches_a_40_digit_reference(sigma):
    for x in [-0.5, -0.2, 0, 0.3, 0.5, 1, 2, sigma, 3 * sigma, 0.1 * sigma**2, sigma**2, 5 * sigma**2, 40 * sigma**2]:
        assert abs(p(sigma, x) - reference(sigma, x)) < 1e-10


def test_monotonicity_lemma():
    for sigma in (1, 2, 3, 5, 50):
        assert (np.diff([p(sigma, x) for x in np.linspace(-0.5, 6, 200)]) < 0).all()
    sigmas = np.geomspace(1, 50, 100)
    for x in (0.5, 1, 4):
        assert (np.diff([p(sigma, x) for sigma in sigmas]) > 0).all()
    assert (np.diff([p(sigma, -0.5) for sigma in sigmas]) < 0).all()
    # Past σ = 2.2, r is below what a double can tell from zero.
    for x in (0, 0.2, 0.45):
        assert (np.diff([r(sigma, x) for sigma in np.linspace(1, 2, 30)]) < 0).all()
        assert r(1, x) <= r(1, 0)
    assert abs(r(4, 0)) < 1e-10


@numba.njit
def disagreements(a, b, u):
    return sum(
        [
            (transition.outward(a[i], b[i], u[i]) > 0) != (u[i] < transition.step_probability(a[i], b[i]))
            for i in range(len(a))
        ]
    )


def test_the_table_never_changes_a_decision():
    random = np.random.default_rng(1)
    count = 3_000_000
    a = np.exp(random.uniform(-14, 4, count))
    b = np.exp(random.uniform(-9, 3, count)) * (random.random(count) > 0.02)
    assert disagreements(a, b, random.random(count)) == 0
