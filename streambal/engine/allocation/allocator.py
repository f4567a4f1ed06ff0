"""What a stream asks of whatever gives the arms."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from streambal import codec
from streambal.arrays import Floats, Ints
from streambal.config import ArmChange
from streambal.engine.records.batch import Assignment
from streambal.engine.status import Balance
from streambal.online.walk import NO_STRATA

NO_ROOM = "no_room"  # a refusal that is an answer, and not a bad record


class Units(NamedTuple):
    """New units, in order."""

    chunks: Iterable[Floats]  # their features
    strata: Ints = NO_STRATA
    eligible: Collection[str] | None = None
    given_arm: int = -1  # for units that were assigned elsewhere
    have_ids: bool = False


class Allocated(NamedTuple):
    """Some units' vectors, and their answers as indices into the allocator's."""

    vectors: Floats
    arms: Ints
    jobs: list[str] | None = None  # what `release` will need of each
    refusal: str | None = None  # why the next unit has no arm; those after it were not looked at


class Allocator(Protocol):
    names: list[str]
    weights: dict[str, float]
    answers: list[Assignment]
    phase: int
    may_refuse: bool  # whether a unit with good values can be left without an arm

    def allocate(self, units: Units) -> Iterator[Allocated]: ...

    def allocate_one(self, features: Floats, stratum: int, has_id: bool) -> tuple[Assignment, str | None] | None:
        """The short way for one row: its answer and its job. None, with nothing changed, leaves it to `allocate`."""

    def release(self, job: str | None, actual: Mapping[str, float]) -> bool:
        """Whether a running job was ended. Raises InputError where arms have no jobs."""

    def change(self, change: ArmChange) -> bool:
        """Whether a new phase began."""

    def balance(self) -> Balance: ...

    def save(self) -> codec.Tree: ...

    def restore(self, saved: codec.Tree) -> None:
        """After the encoder is restored."""


def stacked(chunks: list[Floats]) -> Floats:
    """Chunks as one matrix, with zeros for the features that came after them."""
    width = max(chunk.shape[1] for chunk in chunks)
    return np.concatenate([c if c.shape[1] == width else np.pad(c, ((0, 0), (0, width - c.shape[1]))) for c in chunks])
