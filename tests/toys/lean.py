"""A toy policy: step toward the origin three times in four."""

import math

from streambal.jit import inline
from streambal.online import rng, rows
from streambal.online.policy import Policy, Steering


@inline
def propose(state, own, square, pull, bits):
    is_steered = pull != 0.0 and rng.uniform(bits) < 0.5
    return -math.copysign(1.0, pull) if is_steered else rng.fair_sign(bits)


@inline
def chance(state, own, square, pull):
    return 0.5 if pull == 0.0 else 0.5 - math.copysign(0.25, pull)


@inline
def learn(state, own, pull):
    """It has nothing to learn."""


POLICY = Policy("lean", __file__, True, lambda extent: extent.envelope, Steering(rows.product, propose, chance, learn))
