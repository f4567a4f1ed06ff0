"""Sampling in Spencer's setting: ColumnReductionSampling, SamplingSpencer, and the choice between them."""

import math
from typing import Any

import numpy as np

from streambal.arrays import Floats, Ints
from streambal.jit import block_kernel
from streambal.offline.coloring import (
    Coloring,
    checked_rows,
    first_success,
    generator,
    largest_entry,
    measured,
    typical_norm,
)
from streambal.offline.gram_schmidt import walk_from
from streambal.offline.leverage import PRACTICAL, CoinColoring, SamplingConstants


def sample_spencer(rows: Any, *, seed: int | None = None, constants: SamplingConstants = PRACTICAL) -> Coloring:
    """Fair, nearly independent signs whose signed sum is O(√m). Prefixes inside the block are not bounded.

    It uses column reduction when n ≥ constants.column_ratio · m, and multiplicative weights otherwise.
    """
    matrix, random = checked_rows(rows), generator(seed)
    count, dim = matrix.shape
    scaled = matrix / typical_norm(matrix) * math.sqrt(dim)
    limit = constants.limit * math.sqrt(dim) * largest_entry(matrix)
    many_items = count >= constants.column_ratio * dim

    def attempt() -> Coloring | None:
        coloring = CoinColoring(count, constants, random)
        if many_items:
            reduce_columns(coloring, scaled)
        else:
            follow_weights(coloring, scaled, constants)
        if not coloring.succeeded:
            return None
        signs, bits = coloring.oriented(_complete(scaled, coloring))
        method = "column reduction" if many_items else "multiplicative weights"
        result = measured(matrix, signs, method, entropy_bits=bits)
        return result if result.discrepancy <= limit else None

    def fallback() -> Coloring:
        return measured(matrix, walk_from(scaled, np.zeros(count), random), "Gram–Schmidt walk", fallback=True)

    return first_success(attempt, constants.attempts, fallback)


def reduce_columns(coloring: CoinColoring, rows: Floats) -> None:
    """ColumnReductionSampling: every move leaves the signed sum at zero."""
    coloring.flip_coins(coloring.movable(), rows, len(rows))


def follow_weights(coloring: CoinColoring, rows: Floats, constants: SamplingConstants) -> None:
    """SamplingSpencer on (A; −A): every move avoids the directions in which Σ exp(±ρ·sum) grows fastest."""
    count, dim = rows.shape
    blocked = min(int(constants.theta * count), dim)
    rate = constants.rho / math.sqrt(2 * max(1, count))
    # The top eigenvectors of M = A·diag(w)·Aᵀ change slowly, so two power steps a coin keep up with them.
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, blocked)))[0]
    while True:
        movable = coloring.movable()
        moving, exponents = rows[movable], rate * (coloring.point @ rows)
        largest = np.abs(exponents).max()
        up, down = np.exp(exponents - largest), np.exp(-exponents - largest)
        weighted = moving * np.sqrt(up + down)
        for _ in range(2 if coloring.coins else 20):
            directions = np.linalg.qr(weighted.T @ (weighted @ directions))[0]
        heaviest = np.argsort(-np.abs(exponents), kind="stable")[:blocked]
        gradient = moving @ np.where(np.abs(exponents) > 1e-9, up - down, 0.0)
        constraints = np.column_stack([moving[:, heaviest], weighted @ directions, gradient])
        if not coloring.flip_coins(movable, constraints, 1):
            return


def _complete(rows: Floats, coloring: CoinColoring) -> Floats:
    signs = walk_from(rows, coloring.point, coloring.completion_random())
    _polish(rows, signs, signs @ rows, np.flatnonzero(np.abs(coloring.point) < 1))
    return signs


@block_kernel
def _polish(rows: Floats, signs: Floats, sums: Floats, free: Ints) -> None:
    """Flip single entries, of those that no coin decided, while that lowers Σ sum⁸."""
    cost = float(np.sum(sums**8))
    improved = True
    while improved:
        improved = False
        for i in free:
            flipped = 0.0
            for j in range(len(sums)):
                flipped += (sums[j] - 2.0 * signs[i] * rows[i, j]) ** 8
            if flipped < cost * (1.0 - 1e-9) - 1e-30:
                sums -= 2.0 * signs[i] * rows[i]
                signs[i], cost, improved = -signs[i], flipped, True
