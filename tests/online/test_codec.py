import contextlib
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambal import Balancer, StateError, codec
from tests.streams import unit_vectors


def saved():
    balancer = Balancer(3, {"a": 1, "b": 2}, "stationary", seed=1)
    balancer.assign_many(unit_vectors(300, 3))
    return balancer.to_bytes()


@given(st.data())
def test_any_flipped_byte_or_cut_is_refused(data):
    state = bytearray(saved())
    where = data.draw(st.integers(0, len(state) - 1))
    with pytest.raises(StateError):
        Balancer.from_bytes(state[:where])
    state[where] ^= data.draw(st.integers(1, 255))
    with pytest.raises(StateError):
        Balancer.from_bytes(state)


JUNK = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.builds(np.ones, st.integers(0, 9)),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@given(st.sampled_from(["dim", "arms", "policy", "seed", "randomness", "ledger", "walks"]), JUNK)
def test_a_well_formed_container_of_nonsense_is_refused_or_works(field, junk):
    tree = codec.unpack("balancer", saved()) | {field: junk}
    with contextlib.suppress(StateError):
        balancer = Balancer.from_bytes(codec.pack("balancer", tree))
        assert 0 <= balancer.assign(np.ones(balancer.dim)) < len(balancer.arms)


def test_counters_that_would_index_out_of_bounds_are_refused():
    tree = codec.unpack("balancer", saved())
    tree["walks"][0][1]["scalars"][-1] = 1e9
    with pytest.raises(StateError, match="out of range"):
        Balancer.from_bytes(codec.pack("balancer", tree))


def test_a_newer_format_asks_for_an_upgrade():
    body = saved()[10:]
    with pytest.raises(StateError, match="upgrade"):
        Balancer.from_bytes(struct.pack("<4sHI", b"SBAL", 99, zlib.crc32(body)) + body)
