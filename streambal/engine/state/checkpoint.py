"""What a commit stores, and whether a run may resume from it."""

import logging
import os
from dataclasses import dataclass, field
from typing import Any, Self

from streambal import codec
from streambal.config import ArmChange, Design, RunSettings, validated
from streambal.config.design import SETTLED_BY_FIRST_RUN
from streambal.engine.records.batch import Position
from streambal.errors import StateError, shown

# Settings outside the design that `verify` needs, to read the same records again.
_REPLAYED = {
    "input",
    "output",
    "arm_column",
    "rejects",
    "format",
    "output_format",
    "encoding",
    "delimiter",
    "header",
    "skip_lines",
    "sheet",
}
_ARMS = ("arms", "worker_capacity")
_log = logging.getLogger("streambal")


@dataclass
class Checkpoint:
    seed: int
    design: dict[str, Any]  # as the first run had it
    configured: dict[str, Any]  # the arms that the latest run was started with
    replay: dict[str, Any]
    stream: codec.Tree | None = None
    source: Position = None
    sink: Position = None
    interrupted: bool = False  # whether output may have gone past this commit
    exhausted: bool = True  # whether the input had been read to its end
    earlier: list[dict[str, Any]] = field(default_factory=list)  # the inputs before this one, and where each ended

    @classmethod
    def first(cls, settings: RunSettings, seed: int) -> Self:
        design = settings.design_fields()
        return cls(seed, design, {name: design[name] for name in _ARMS}, settings.model_dump(include=_REPLAYED))

    @classmethod
    def from_bytes(cls, data: bytes, *, checked: bool = True) -> Self:
        with codec.reading_state():
            checkpoint = cls(**codec.unpack("checkpoint", data))
            checkpoint.design.setdefault("reading_rules", 1)
            if checked:
                checkpoint.first_design()
            return checkpoint

    def to_bytes(self) -> bytes:
        return codec.pack("checkpoint", vars(self))

    def first_design(self) -> Design:
        return validated(Design, self.design)

    @property
    def records(self) -> int:
        return int(self.stream["counters"]["records"]) if self.stream else 0

    def settled_reading(self) -> dict[str, Any]:
        """What the first run settled about reading, which later ones keep."""
        return self.first_design().model_dump(include=set(SETTLED_BY_FIRST_RUN))

    def is_followed_by(self, settings: RunSettings) -> bool:
        """Whether this run begins the next input. The same command again resumes that input instead."""
        if not settings.next_input or self.stream is None:
            return False
        if not os.path.isabs(settings.output or ""):  # a pipe or a topic, which says nothing of which input this is
            return self.exhausted and not self.interrupted
        if settings.output in [part["replay"]["output"] for part in self.earlier]:
            raise StateError(f"{settings.output} holds the arms of an earlier input; give this one a new --output")
        return bool(settings.output != self.replay["output"])

    def close_input(self, settings: RunSettings) -> None:
        if self.interrupted:
            raise StateError(
                f"the run over {self.replay['input']} was cut short, and its output may hold arms that the state does "
                "not; finish that run first"
            )
        if not self.exhausted:
            _log.warning("%s was not read to its end, and the rest of it gets no arms", self.replay["input"])
        if not settings.id:
            _log.warning("with no --id, anyone who was in an earlier file is taken for a new unit")
        self.earlier.append({"replay": self.replay, "source": self.source, "records": self.records})
        self.source = self.sink = None

    def resume(self, settings: RunSettings) -> ArmChange | None:
        """Refuse settings that would give other arms. New weights are no conflict, and come back as a change."""
        wanted, stored = settings.design_fields(), self.first_design().design_fields()
        if settings.seed is not None and settings.seed != self.seed:
            raise StateError("the state was made with another seed; leave out --seed, or use a new state")
        for name in stored.keys() - {*_ARMS, *SETTLED_BY_FIRST_RUN}:
            if wanted[name] != stored[name]:
                raise StateError(
                    f"the state was made with {name} = {shown(stored[name], 200)}, but this run has "
                    f"{shown(wanted[name], 200)}; use the same settings, or a new state"
                )
        if (settings.input is None) != (self.replay["input"] is None):
            raise StateError("the state of a run over a file or topic and that of a service cannot be swapped")
        self.replay = settings.model_dump(include=_REPLAYED)
        # Changes made while running stand, unless the configured arms have changed too.
        configured = {"arms": settings.arms, "worker_capacity": settings.worker_capacity}
        if configured == self.configured:
            return None
        if settings.arms.keys() != self.configured["arms"].keys() and not (
            settings.change_arms or settings.tracks_load
        ):
            raise StateError(
                f"the state was made with arms {shown(list(self.configured['arms']), 200)}, but this run has "
                f"{shown(list(settings.arms), 200)}; pass --change-arms to start a new phase with them"
            )
        self.configured = configured
        return ArmChange(arms=settings.arms, capacity=settings.worker_capacity)
