"""Replaying a run from its seed and design, and comparing every arm with the recorded one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

from streambal.config import ArmChange, RunSettings, validated
from streambal.engine.records.batch import Batch, Outcome, Position, Records, Span
from streambal.engine.running.protocols import Partition
from streambal.engine.running.runner import PartitionRunner
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import TemporaryStore
from streambal.engine.state.tables import Entry
from streambal.errors import StateError, StreambalError, shown


class Mismatch(StreambalError):
    """The recorded arms are not those that the input and the state give."""


class Part(NamedTuple):
    """One input, and its output."""

    batches: Iterator[Batch]  # from the beginning
    arms: Iterator[tuple[str, str]]  # each output's place and arm, in the input's order
    end: int  # the count of records, over all inputs, that the state covers with this one
    lacks_left_out_rows: bool = False  # whether rows that had no effect are absent from `batches`


@dataclass
class Recording:
    """One partition's past, as a connector supplies it."""

    number: int
    checkpoint: Checkpoint
    journal: list[Entry]
    parts: Iterable[Part]
    what_is_gone: Callable[[], str | None] = lambda: None  # of the input or the output, since the run


class _Replay(Partition):
    """The partition and the sink of a runner that compares in place of writing."""

    def __init__(self, recording: Recording) -> None:
        self.number, self._recording = recording.number, recording
        self.confirmed = 0
        self.arms: Iterator[tuple[str, str]] = iter(())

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
            place, recorded = next(self.arms, (None, None))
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
    try:
        return _confirmed(recording)
    except Mismatch:
        if gone := recording.what_is_gone():
            raise StateError(f"the arms cannot be verified either way, because {gone}") from None
        raise


def _confirmed(recording: Recording) -> int:
    checkpoint = recording.checkpoint
    block = "hold" if checkpoint.design["block"] == "hold" else None  # shadow blocks change no arm
    settings = validated(RunSettings, checkpoint.design | {"seed": checkpoint.seed, "block": block})
    changes = [entry for entry in recording.journal if entry.kind == "arms"]
    replay, fed = _Replay(recording), 0
    with closing(PartitionRunner(settings, replay)) as runner:
        for part in recording.parts:
            replay.arms = part.arms
            while fed < part.end:
                batch = next(part.batches, None)
                if batch is None and not part.lacks_left_out_rows:
                    raise Mismatch(f"the state covers {part.end} records, but the input has only {fed}")
                batch, start = _filler(part.end - fed) if batch is None else batch, 0
                while start < len(batch) and fed < part.end:
                    while changes and changes[0].record <= fed:
                        runner.change_arms(validated(ArmChange, changes.pop(0).detail))
                    count = min(len(batch) - start, part.end - fed, changes[0].record - fed if changes else part.end)
                    runner.feed(Span(batch, start, start + count))
                    start, fed = start + count, fed + count
            is_whole = not checkpoint.interrupted or part.end < checkpoint.records
            if is_whole and (extra := next(part.arms, None)):
                raise Mismatch(f"{extra[0]} comes after the last record that the state covers")
    return replay.confirmed


def _filler(rows: int) -> Batch:
    """Rows that only count."""
    batch = Records([{}] * rows)
    batch.passed_over = range(rows)
    return batch
