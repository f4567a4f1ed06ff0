"""The online kernel beside bwd and beside a bare loop."""

import numba
import numpy as np
import scipy.sparse
from bwd import BWD

from benchmarks.common import best_seconds, table
from streambal import Balancer
from tests.streams import unit_vectors


@numba.njit(fastmath=True)
def bare_loop(rows):
    """One dot product and one update an item, with every liberty that the compiler can take."""
    total = np.zeros(rows.shape[1])
    signs = np.empty(len(rows), dtype=np.int64)
    for i in range(len(rows)):
        along = 0.0
        for j in range(rows.shape[1]):
            along += total[j] * rows[i, j]
        sign = -np.copysign(1.0, along)
        for j in range(rows.shape[1]):
            total[j] += sign * rows[i, j]
        signs[i] = sign < 0
    return signs


def beside_bwd():
    rows = unit_vectors(200_000, 16)
    few = list(rows[:20_000])

    def one_by_one(assign):
        for row in few:
            assign(row)

    # Without its intercept bwd does less work, and balances the same 16 dimensions.
    peer, single, many = best_seconds(
        lambda: one_by_one(BWD(len(few), 16, intercept=False).assign_next),
        lambda: one_by_one(Balancer(16, seed=1).assign),
        lambda: Balancer(16, seed=1).assign_many(rows),
    )
    each = {"bwd assign_next": peer / len(few), "assign": single / len(few), "assign_many": many / len(rows)}
    results = [[name, seconds * 1e9, peer / len(few) / seconds] for name, seconds in each.items()]
    table("16 dimensions, two arms", ["call", "ns an item", "times bwd's rate"], results)


def beside_bare_loop(dim):
    rows = unit_vectors(16_000_000 // dim, dim)
    bare, ours = best_seconds(lambda: bare_loop(rows), lambda: Balancer(dim, seed=1).assign_many(rows))
    return [dim, bare / len(rows) * 1e9, ours / len(rows) * 1e9, ours / bare]


def sparse_cost(dim, count=200_000, nonzeros=16):
    random = np.random.default_rng(0)
    columns = np.sort(random.integers(dim, size=(count, nonzeros))).ravel()
    starts = np.arange(count + 1) * nonzeros
    rows = scipy.sparse.csr_array((random.choice([-1.0, 1.0], len(columns)), columns, starts), (count, dim))
    (seconds,) = best_seconds(lambda: Balancer(dim, seed=1).assign_many(rows), repeats=3)
    return [dim, seconds / count * 1e9]


if __name__ == "__main__":
    beside_bwd()
    header = ["dimensions", "bare loop, ns", "default kernel, ns", "ratio"]
    table("128 MB of unit vectors", header, [beside_bare_loop(dim) for dim in (4, 16, 256, 4096)])
    table("16 non-zeros a row", ["dimensions", "ns an item"], [sparse_cost(dim) for dim in (256, 4096, 65536)])
