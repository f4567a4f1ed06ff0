"""Replaying a run from its seed and design, and comparing every arm with the recorded one."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from streambal.config import ArmChange, RunSettings, validated
from streambal.engine.records.batch import Batch, Outcome, Position, Span
from streambal.engine.running.protocols import Partition
from streambal.engine.running.runner import PartitionRunner
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import TemporaryStore
from streambal.engine.state.tables import Entry
from streambal.errors import StreambalError, shown


class Mismatch(StreambalError):
    """The recorded arms are not those that the input and the state give."""


@dataclass
class Recording:
    """One partition's past, as a connector supplies it."""

    number: int
    checkpoint: Checkpoint
    journal: list[Entry]
    batches: Iterator[Batch]  # the input from its beginning
    arms: Iterator[tuple[str, str]]  # each output's place and arm, in the input's order


class _Replay(Partition):
    """The partition and the sink of a runner that compares in place of writing."""

    def __init__(self, recording: Recording) -> None:
        self.number, self._recording = recording.number, recording
        self.confirmed = 0

    def open_store(self) -> TemporaryStore:
        store = TemporaryStore()
        for entry in self._recording.journal:
            store.tables.note(entry)
        return store

    def start(self, source: Position, sink: Position) -> "_Replay":
        return self

    def write(self, span: Span, outcome: Outcome) -> None:
        for row, code in enumerate(outcome.codes.tolist(), span.start):
            if code < 0 or span.batch.is_tombstone(row):
                continue
            place, recorded = next(self._recording.arms, (None, None))
            if recorded != (expected := outcome.answers[code].arm):
                found = f"{place} has {shown(recorded)}" if place else "the output has ended"
                raise Mismatch(f"{span.batch.place(row)} should have arm {shown(expected)}, but {found}")
            self.confirmed += 1

    def position(self) -> Position:
        return None

    def close(self) -> None:
        """Nothing was opened."""


def verify(recording: Recording) -> int:
    """How many arms were confirmed. Raises Mismatch at the first that differs."""
    checkpoint = recording.checkpoint
    block = "hold" if checkpoint.design["block"] == "hold" else None  # shadow blocks change no arm
    settings = validated(RunSettings, checkpoint.design | {"seed": checkpoint.seed, "block": block})
    total = checkpoint.stream["counters"]["records"] if checkpoint.stream else 0
    changes = [entry for entry in recording.journal if entry.kind == "arms"]
    replay, fed = _Replay(recording), 0
    with closing(PartitionRunner(settings, replay)) as runner:
        while fed < total and (batch := next(recording.batches, None)) is not None:
            start = 0
            while start < len(batch) and fed < total:
                while changes and changes[0].record <= fed:
                    runner.change_arms(validated(ArmChange, changes.pop(0).detail))
                count = min(len(batch) - start, total - fed, changes[0].record - fed if changes else total)
                runner.feed(Span(batch, start, start + count))
                start, fed = start + count, fed + count
    if fed < total:
        raise Mismatch(f"the state covers {total} records, but the input has only {fed}")
    if not checkpoint.interrupted and (extra := next(recording.arms, None)):
        raise Mismatch(f"{extra[0]} comes after the last record that the state covers")
    return replay.confirmed
