"""Inputs, and plain recomputations that use none of the product's arithmetic."""

import numpy as np
import scipy.linalg

from streambal.online import policies

policies.POLICIES["lean"] = "tests.toys.lean"  # a toy, to show that this line is all that a policy needs
POLICIES = list(policies.POLICIES)
RANDOMISED = [name for name in POLICIES if policies.policy_named(name).is_randomised]
BOUNDED = [name for name in POLICIES if policies.policy_named(name).front_bound]


def unit_vectors(count, dim, seed=0):
    rows = np.random.default_rng(seed).normal(size=(count, dim))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def plus_minus(count, dim, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], size=(count, dim))


def hadamard(size):
    return scipy.linalg.hadamard(size).astype(float)


def against_greedy(count):
    """Each vector is all but orthogonal to plain greedy's sum, which therefore grows as √t."""
    total, rows = np.array([1.0, 0.0]), [np.array([1.0, 0.0])]
    for _ in range(count - 1):
        row = (np.array([-total[1], total[0]]) - 1e-7 * total) / np.linalg.norm(total)
        rows.append(row)
        total = total + row
    return np.array(rows)


def imbalance_path(rows, arms, shares):
    """Imbalance after each item: time × arm × dimension."""
    surplus = np.eye(len(shares))[np.asarray(arms)] - np.asarray(shares)
    return np.cumsum(surplus[:, :, None] * np.asarray(rows)[:, None, :], axis=0)


def prefix_discrepancy(rows, arms, shares=(0.5, 0.5)):
    return np.abs(imbalance_path(rows, arms, shares)).max()


def signed_prefix(rows, signs, carried=0.0):
    return np.abs(carried + np.cumsum(signs[:, None] * rows, axis=0)).max()
