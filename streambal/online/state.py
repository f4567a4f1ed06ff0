"""Finding the parts of a walk's state, from inside a kernel."""

import numpy as np

from streambal.jit import inline
from streambal.online import layout as at
from streambal.online import simd
from streambal.online.buffer import STRIDE, VECTORS_AT
from streambal.online.rng import Bits
from streambal.online.simd import Pointer

Slot = tuple[Pointer, Pointer, Pointer]  # its scalars, the policy's own scalars, and the front's sum


@inline
def key_of(state: Pointer) -> Bits:
    return np.uint64(state[at.KEY_HIGH]) << np.uint64(32) | np.uint64(state[at.KEY_LOW])


@inline
def part(state: Pointer, start: int, offset: int) -> Pointer:
    """`start` is the scalar that says where the part begins."""
    return simd.shift(state, int(state[start]) + offset)


@inline
def vector_at(state: Pointer, index: int) -> Pointer:
    return part(state, VECTORS_AT, index * int(state[STRIDE]))


@inline
def slot_at(state: Pointer, index: int, own_size: int) -> Slot:
    first = index * at.SLOT_SIZE
    return part(state, at.SLOTS_AT, first), part(state, at.OWN_AT, index * own_size), vector_at(state, first)
