"""`Balancer`: vectors in, arms out."""

import math
import threading
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streambal import codec, limits
from streambal.arrays import Floats, Ints, as_floats, canonical_csr, is_sparse, require_finite
from streambal.errors import ConfigError, InputError, OutlierWarning, shown, suggestion
from streambal.online import kernels, layout, rng
from streambal.online.arms import ArmSpec, named_weights, shares_of
from streambal.online.ledger import Ledger
from streambal.online.rows import kernel_form
from streambal.online.walk import FAILURE_CHANCE, Walk

_FLOAT64 = np.dtype(np.float64)


class Balancer:
    """Assigns each vector an arm at once, keeping every dimension balanced at every moment.

    Args:
        dim: The length of each vector.
        arms: A count of equal arms, or weights by name.
        policy: "walk", "stationary", "greedy", "triple" or "random".
        seed: Fixes the assignments for a given input order. Drawn from the OS if omitted.
        randomness: For "walk", larger is harder to predict and less tightly balanced.

    One balancer may be shared between threads.
    """

    def __init__(
        self, dim: int, arms: ArmSpec = 2, policy: str = "walk", seed: int | None = None, *, randomness: float = 1.0
    ) -> None:
        if isinstance(dim, bool) or not isinstance(dim, int | np.integer) or not 1 <= dim <= limits.DIMENSIONS:
            raise ConfigError(f"dim must be a whole number from 1 to {limits.DIMENSIONS}, not {shown(dim)}")
        if policy not in layout.POLICIES:
            raise ConfigError(
                f"policy must be one of {', '.join(layout.POLICIES)}, not {shown(policy)}"
                + suggestion(str(policy), layout.POLICIES)
            )
        if not isinstance(randomness, int | float | np.number) or not 1e-3 <= randomness <= 1e6:
            raise ConfigError(f"randomness must be from 0.001 to 1e6, not {shown(randomness)}")
        self._dim, self._policy = int(dim), policy
        self._randomness = float(randomness) if policy == "walk" else 1.0
        self._weights = named_weights(arms)
        self._seed = rng.resolve_seed(seed)
        self._lock = threading.Lock()
        # Norms too far apart to add up are balanced separately, each band of sizes by its own walk.
        self._walk = self._new_walk(0)
        self._walks = {0: self._walk}
        self._ledger = Ledger(self._dim, shares_of(self._weights))

    def assign(self, vector: ArrayLike) -> int:
        """The index of this vector's arm. A bad vector raises InputError and changes nothing."""
        if not (type(vector) is np.ndarray and vector.dtype is _FLOAT64 and vector.strides == (8,)):
            vector = as_floats(vector, "the vector")
        if vector.ndim == 1:
            with self._lock:
                arm = kernels.assign_one(self._walk.slab.data, self._ledger.slab.data, vector)
            if arm >= 0:
                return arm
        if vector.shape != (self._dim,):
            raise InputError(f"the vector must have length {self._dim}, but its shape is {vector.shape}")
        return int(self.assign_many(vector[np.newaxis])[0])

    def assign_many(self, rows: Any) -> Ints:
        """The arms that `assign` would give row by row. If any row is bad, none is assigned.

        `rows` is an n × dim array, or a scipy.sparse matrix, whose cost follows its non-zeros.
        """
        items = canonical_csr(rows) if is_sparse(rows) else as_floats(rows, "rows")
        if items.shape == (0,):
            items = items.reshape(0, self._dim)
        if items.ndim != 2 or items.shape[1] != self._dim:
            raise InputError(f"rows must have shape (n, {self._dim}), not {items.shape}")
        arms = np.empty(items.shape[0], dtype=np.int64)
        with self._lock:
            outliers = self._outliers()
            self._assign_checked(items, arms)
            found = self._outliers() > outliers
        if found:
            warnings.warn(
                f"a vector differs in length from the others by over {layout.OUTLIER_RATIO:g} times; the "
                "longest set the discrepancy, and may loosen the balance of the rest",
                OutlierWarning,
                stacklevel=2,
            )
        return arms

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names, by index."""
        return tuple(self._weights)

    @property
    def shares(self) -> Floats:
        """Each arm's weight as a fraction of all weights."""
        return self._ledger.shares.copy()

    @property
    def counts(self) -> Ints:
        """Items by arm."""
        return self._ledger.counts.astype(np.int64)

    @property
    def totals(self) -> Floats:
        """The sum of each arm's vectors, arms × dim."""
        return self._ledger.totals.copy()

    @property
    def imbalance(self) -> Floats:
        """Each arm's total minus its share of all totals, arms × dim."""
        return self._ledger.imbalance

    @property
    def discrepancy(self) -> float:
        """The largest absolute imbalance now."""
        return self._ledger.discrepancy

    @property
    def prefix_discrepancy(self) -> float:
        """The largest absolute imbalance over all times, arms and dimensions."""
        return self._ledger.peak

    @property
    def bound(self) -> float | None:
        """A bound on `prefix_discrepancy`, or None under "random".

        With probability 0.99 it holds at all times, for any stream that does not react to its arms.
        """
        if self._policy == "random":
            return None
        walks = list(self._walks.items())
        chance = FAILURE_CHANCE / max(1, sum(walk.counter(layout.NONZERO) > 0 for _, walk in walks))
        return sum(math.ldexp(walk.bound(chance), band * layout.BAND) for band, walk in walks)

    @property
    def backstop_count(self) -> int:
        """How many items the front rule declined, leaving them to the triple walk."""
        return sum(walk.counter(layout.DECLINED) for walk in list(self._walks.values()))

    def to_bytes(self) -> bytes:
        """The whole state, seed included: whoever holds it can predict the assignments."""
        with self._lock:
            return codec.pack("balancer", self._save())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """A balancer that continues exactly as the saved one would. Raises StateError on damage."""
        return cls._restore(codec.unpack("balancer", bytes(data)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        return f"Balancer(dim={self._dim}, arms={self._weights}, policy={self._policy!r})"

    def _new_walk(self, band: int) -> Walk:
        key = rng.derive(self._seed, "band", band)
        return Walk(self._dim, shares_of(self._weights), self._policy, self._randomness, key)

    def _outliers(self) -> int:
        if len(self._walks) == 1:
            return self._walk.counter(layout.OUTLIERS)
        bands_in_use = sum(walk.counter(layout.NONZERO) > 0 for walk in self._walks.values())
        return sum(walk.counter(layout.OUTLIERS) for walk in self._walks.values()) + max(0, bands_in_use - 1)

    def _assign_checked(self, items: Any, arms: Ints) -> None:
        # Either check the rows first or keep a copy of the state, whichever reads less memory.
        live = [self._walk.slab.data, self._ledger.slab.data]
        if items.size <= live[0].size + live[1].size:
            require_finite(items)
            live = []
        backups = [data.copy() for data in live]
        done = self._walk.assign(items, self._ledger, arms)
        if done == len(arms):
            return
        try:
            require_finite(items)
        except InputError:
            for data, backup in zip(live, backups, strict=True):
                data[:] = backup
            raise
        self._assign_by_band(items[done:], arms[done:])

    def _assign_by_band(self, items: Any, arms: Ints) -> None:
        bands = np.empty(len(arms), dtype=np.int64)
        kernels.find_bands(kernel_form(items), bands)
        unused = Ledger(self._dim, self._ledger.shares)
        for band in np.unique(bands).tolist():
            if band not in self._walks:
                self._walks[band] = self._new_walk(band)
            members = np.flatnonzero(bands == band)
            half = 2.0 ** (-band * layout.BAND // 2)  # the whole factor can overflow
            chosen = np.empty(len(members), dtype=np.int64)
            self._walks[band].assign(items[members] * half * half, unused, chosen)
            arms[members] = chosen
        self._ledger.record(items, arms)

    # The engine uses the methods below. They are kept out of the public surface.

    def _assign_finite(self, items: Floats) -> Ints:
        """`assign_many` for rows that are already checked, with no lock and no warning."""
        arms = np.empty(len(items), dtype=np.int64)
        done = self._walk.assign(items, self._ledger, arms)
        if done < len(arms):
            self._assign_by_band(items[done:], arms[done:])
        return arms

    def _widen(self, dim: int) -> None:
        """Add dimensions, in which every earlier vector was zero."""
        if dim == self._dim:
            return
        for walk in self._walks.values():
            walk.widen(dim)
        self._ledger.widen(dim)
        self._dim = dim

    def _save(self) -> codec.Tree:
        return {
            "dim": self._dim,
            "arms": list(self._weights.items()),
            "policy": self._policy,
            "seed": self._seed,
            "randomness": self._randomness,
            "ledger": self._ledger.save(),
            "walks": [[band, walk.save()] for band, walk in sorted(self._walks.items())],
        }

    @classmethod
    def _restore(cls, saved: codec.Tree) -> Self:
        with codec.reading_state():
            arms, seed = dict(saved["arms"]), int(saved["seed"])
            balancer = cls(saved["dim"], arms, saved["policy"], seed, randomness=saved["randomness"])
            balancer._ledger.restore(saved["ledger"])
            for band, walk in saved["walks"]:
                if band not in range(-27, 26):
                    raise ValueError(f"no such band: {band}")
                balancer._walks.setdefault(band, balancer._new_walk(band)).restore(walk)
        return balancer
