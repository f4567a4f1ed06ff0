"""The triple walk: three Gaussian walkers whose coupled steps always add up to ±1."""

import math

from streambal.jit import inline
from streambal.online import rng, rows, simd
from streambal.online.rng import Bits
from streambal.online.rows import Row
from streambal.online.simd import Pointer

# σ = SPREAD · R. The coupling needs σ² ≥ ‖v‖²/(2 ln 2), which is σ ≥ 0.8494 ‖v‖.
SPREAD = 0.85

Three = tuple[float, float, float]


@inline
def add_noise(walkers: Pointer, stride: int, j: int, variance: float, bits: Bits) -> None:
    """Add N(0, variance) to each walker in dimension j, leaving their sum as it was."""
    scale = math.sqrt(1.5 * variance)
    x = rng.normal(rng.draw(bits, 3 * j))
    y = rng.normal(rng.draw(bits, 3 * j + 1))
    z = rng.normal(rng.draw(bits, 3 * j + 2))
    mean = (x + y + z) / 3.0
    walkers[j] += scale * (x - mean)
    walkers[stride + j] += scale * (y - mean)
    walkers[2 * stride + j] += scale * (z - mean)


@inline
def coupled_steps(up: Three, down: Three, u: float) -> Three:
    """Steps in {−1, 0, 1} that sum to ±1, walker i going up with chance up[i] and down with down[i]."""
    together = max(0.0, (up[0] + up[1] + up[2] + down[0] + down[1] + down[2] - 1.0) / 2.0)
    low = (max(0.0, together - down[0]), max(0.0, together - down[1]), max(0.0, together - down[2]))
    room = (min(together, up[0]) - low[0], min(together, up[1]) - low[1], min(together, up[2]) - low[2])
    all_room = room[0] + room[1] + room[2]
    wanted = 1.5 * together - (low[0] + low[1] + low[2])
    part = min(1.0, max(0.0, wanted / all_room)) if all_room > 0.0 else 0.0
    mass = (low[0] + part * room[0], low[1] + part * room[1], low[2] + part * room[2])

    if u < together:
        # The masses lie end to end round a circle of length `together`; those that cover u go up.
        first = 1.0 if u < mass[0] else -1.0
        second = 1.0 if (u - mass[0]) % together < mass[1] else -1.0
        third = 1.0 if (u - mass[0] - mass[1]) % together < mass[2] else -1.0
        # Only rounding can make all three agree.
        return first, second, -first if first == second else third

    u -= together
    mover, step = 2, -1.0
    for i in range(3):
        rise = up[i] - mass[i]
        moves = rise + down[i] - (together - mass[i])
        if u < moves:
            mover, step = i, 1.0 if u < rise else -1.0
            break
        u -= moves
    return step * (mover == 0), step * (mover == 1), step * (mover == 2)


@inline
def _metropolis(square: float, along: float, variance: float) -> float:
    exponent = -(square + 2.0 * along) / (2.0 * variance)
    return (math.exp(exponent) if exponent < 0.0 else 1.0) / 3.0


@inline
def step(walkers: Pointer, stride: int, variance: float, row: Row, square: float, u: float) -> float:
    """Move the walkers by one item and return its sign."""
    x = rows.dot(row, walkers)
    y = rows.dot(row, simd.shift(walkers, stride))
    z = rows.dot(row, simd.shift(walkers, 2 * stride))
    up = _metropolis(square, x, variance), _metropolis(square, y, variance), _metropolis(square, z, variance)
    down = (_metropolis(square, -x, variance), _metropolis(square, -y, variance), _metropolis(square, -z, variance))
    steps = coupled_steps(up, down, u)
    for i in range(3):
        if steps[i] != 0.0:
            rows.add(row, steps[i], simd.shift(walkers, i * stride))
    return steps[0] + steps[1] + steps[2]


@inline
def mean_sign(walkers: Pointer, stride: int, variance: float, row: Row, square: float) -> float:
    """The mean of what `step` would return."""
    mean = 0.0
    for i in range(3):
        along = rows.dot(row, simd.shift(walkers, i * stride))
        mean += _metropolis(square, along, variance) - _metropolis(square, -along, variance)
    return mean
