"""Counter-based randomness: every draw is a function of a key and a counter, with no hidden state."""

import hashlib
import math
import secrets
from typing import Any

import numpy as np

from streambal.errors import ConfigError, shown
from streambal.jit import inline

Bits = Any  # uint64 inside kernels

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def resolve_seed(seed: int | None) -> int:
    """The caller's seed, checked, or a fresh one from the operating system."""
    if seed is None:
        return secrets.randbits(128)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ConfigError(f"seed must be a whole number, zero or more, not {shown(seed)}")
    return int(seed)


def derive(seed: int, *path: object) -> int:
    """A 64-bit key for one use of a seed, such as a partition or a phase."""
    text = "/".join(map(str, (seed, *path)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


@inline
def draw(key: Bits, counter: int) -> Bits:
    """Output number `counter` of SplitMix64 started at `key`. A draw can key further draws."""
    bits = key + np.uint64(counter + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(bits: Bits) -> float:
    """In [0, 1), from the high 53 bits."""
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@inline
def fair_sign(bits: Bits) -> float:
    """±1 from the lowest bit, which `uniform` leaves unused."""
    return 2.0 * float(np.int64(bits & np.uint64(1))) - 1.0


@inline
def normal(bits: Bits) -> float:
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(bits)))
    return radius * math.cos(2.0 * math.pi * uniform(draw(bits, 0)))


@inline
def weighted_coin(shares: Any, arms: int, u: float) -> int:
    chosen = 0
    for arm in range(arms):  # with no branch, since none could be predicted
        chosen = max(chosen, arm * ((u >= 0.0) & (shares[arm] > 0.0)))
        u -= shares[arm]
    return chosen
