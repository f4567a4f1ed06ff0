"""The kernels against slow, plain versions of the same rules."""

import hashlib
import math

import numpy as np

from streambal import Balancer
from tests.streams import imbalance_path, unit_vectors


def splitmix(key, counter):
    bits = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def plain_walk(rows, seed):
    key = int.from_bytes(hashlib.blake2b(f"{seed}/band/0".encode(), digest_size=8).digest(), "little")
    position, arms = np.zeros(rows.shape[1]), []
    for item, row in enumerate(rows):
        bits = splitmix(key, item)
        x = position @ row / (row @ row)
        if x == 0:
            sign = 1 if bits & 1 else -1
        else:
            variance = (rows[:item] ** 2).sum() / item / (row @ row)
            away = sum((-1) ** (j - 1) * math.exp(-j * (2 * abs(x) + j) / (2 * variance)) for j in range(1, 300))
            sign = np.sign(x) * (1 if (bits >> 11) / 2**53 < away else -1)
        position += sign * row
        arms.append(int(sign < 0))
    return arms


def test_the_walk_is_the_papers_rule_with_the_corrected_position():
    rows = unit_vectors(1500, 11) * np.random.default_rng(1).uniform(0.1, 2, (1500, 1))
    assert Balancer(11, seed=5).assign_many(rows).tolist() == plain_walk(rows, 5)


def test_greedy_leaves_the_least_squared_imbalance():
    rows, shares = unit_vectors(400, 5), np.array([0.1, 0.2, 0.7])
    arms = Balancer(5, {"a": 1, "b": 2, "c": 7}, "greedy", seed=1).assign_many(rows)
    before = np.concatenate([np.zeros((1, 3, 5)), imbalance_path(rows, arms, shares)])
    for row, arm, imbalance in zip(rows, arms, before, strict=False):
        costs = [((imbalance + np.outer(np.eye(3)[other] - shares, row)) ** 2).sum() for other in range(3)]
        assert arm == np.argmin(costs)
