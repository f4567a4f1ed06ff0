"""A finished run, and the arms that another seed would have given it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streambal.analysis.id_index import IdIndex
from streambal.analysis.matrix import Matrix
from streambal.arrays import Flags, Floats, Ints
from streambal.config import Design
from streambal.engine.allocation.blocks import BlockColorer
from streambal.online.bands import Walks
from streambal.online.ledger import Ledger
from streambal.online.rng import derive
from streambal.online.walk import NO_STRATA, Rule

Course = tuple[int, int]  # a stream and a phase, whose units one walk assigned


@dataclass
class Run:
    """Arrays have an entry for each unit, in order; repeats and control records are left out."""

    names: list[str]
    arms: Ints
    shares: dict[int, Floats]  # by phase
    by_design: Flags  # False for units that were assigned elsewhere, or steered to catch up
    phases: Ints
    stream_starts: list[int]  # the first unit of each stream that was balanced apart
    strata: Ints  # empty in a design that has none
    feature_names: list[str]
    features: Matrix  # in the user's units, with NaN for a missing number
    vectors: Matrix
    ids: IdIndex
    in_two_arms: int  # repeats whose arm differs from their first
    has_arms: bool  # False for a trial run on a file that has none
    has_chances: bool  # whether the output recorded probabilities

    def chances(self, arm: int | Ints) -> Floats:
        """Each unit's chance of an arm."""
        table = np.array(list(self.shares.values()))
        found: Floats = table[np.searchsorted(list(self.shares), self.phases), arm]
        return found

    def progress(self) -> Floats:
        """How far through its stream each unit came, up to 1."""
        sizes = np.diff([*self.stream_starts, len(self.arms)]).tolist()
        return np.concatenate([np.arange(1, size + 1) / size for size in sizes])

    def stretches(self, design: Design) -> Iterator["Stretch"]:
        return (Stretch(self, rows) for rows in self.vectors.slices(design.block_size if design.block == "hold" else 1))

    def replay(self, design: Design, seed: int, walks: dict[Course, Walks] | None = None) -> Ints:
        """The arms that another seed would have given. The walks are put in `walks`, and then also measured."""
        replay = Replay(self, design, design.rule(measured=walks is not None), seed)
        arms = np.concatenate([replay.arms(stretch) for stretch in self.stretches(design)])
        if walks is not None:
            walks |= replay.walks
        return arms


class Stretch:
    """Some consecutive units, with those that the design assigned grouped by their walk."""

    def __init__(self, run: Run, rows: slice) -> None:
        self.rows, self.arms, vectors = rows, run.arms[rows], run.vectors[rows]
        streams = np.searchsorted(run.stream_starts, np.arange(rows.start, rows.stop), side="right") - 1
        self.courses: list[tuple[Course, Ints, Floats, Ints]] = []
        for stream in np.unique(streams).tolist():
            for phase in np.unique(run.phases[rows][streams == stream]).tolist():
                members = np.flatnonzero((streams == stream) & (run.phases[rows] == phase) & run.by_design[rows])
                strata = run.strata[rows][members] if len(run.strata) else NO_STRATA
                self.courses.append(((stream, phase), members, vectors[members], strata))


class Replay:
    def __init__(self, run: Run, design: Design, rule: Rule, seed: int) -> None:
        self._shares, self._design, self._rule, self._seed = run.shares, design, rule, seed
        self.walks: dict[Course, Walks] = {}
        self._blocks: dict[Course, tuple[BlockColorer, Ledger]] = {}

    def arms(self, stretch: Stretch) -> Ints:
        """Stretches must come in order."""
        arms, design = stretch.arms.copy(), self._design
        for course, members, vectors, strata in stretch.courses:
            if course not in self.walks:
                key, shares = derive(self._seed, "replay", *course), self._shares[course[1]]
                self.walks[course] = Walks(vectors.shape[1], shares, self._rule, key)
                if design.block == "hold":
                    self._blocks[course] = BlockColorer(design, key, shares), Ledger(vectors.shape[1], shares)
            chosen = self.walks[course].assign(vectors, None, strata if design.strata else NO_STRATA)
            for start in range(0, len(members), design.block_size) if course in self._blocks else ():
                (colorer, ledger), block = self._blocks[course], slice(start, start + design.block_size)
                chosen[block] = colorer.color(vectors[block], ledger.imbalance, chosen[block])
                ledger.record(vectors[block], chosen[block])
            arms[members] = chosen
        return arms
