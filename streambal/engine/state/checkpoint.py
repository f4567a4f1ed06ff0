"""What a commit stores, and whether a run may resume from it."""

from dataclasses import dataclass
from typing import Any, Self

from streambal import codec
from streambal.config import ArmChange, Design, RunSettings, validated
from streambal.engine.records.batch import Position
from streambal.errors import StateError, shown

# Settings outside the design that `verify` needs, to read the same records again.
_REPLAYED = {
    "input",
    "output",
    "arm_column",
    "format",
    "output_format",
    "encoding",
    "delimiter",
    "header",
    "skip_lines",
    "sheet",
}
_ARMS = ("arms", "worker_capacity")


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

    @classmethod
    def first(cls, settings: RunSettings, seed: int) -> Self:
        design = settings.design_fields()
        return cls(seed, design, {name: design[name] for name in _ARMS}, settings.model_dump(include=_REPLAYED))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with codec.reading_state():
            checkpoint = cls(**codec.unpack("checkpoint", data))
            checkpoint.first_design()
            return checkpoint

    def to_bytes(self) -> bytes:
        return codec.pack("checkpoint", vars(self))

    def first_design(self) -> Design:
        return validated(Design, self.design)

    def resume(self, settings: RunSettings) -> ArmChange | None:
        """Refuse settings that would give other arms. New weights are no conflict, and come back as a change."""
        wanted, stored = settings.design_fields(), self.first_design().design_fields()
        if settings.seed is not None and settings.seed != self.seed:
            raise StateError("the state was made with another seed; leave out --seed, or use a new state")
        for name in stored.keys() - set(_ARMS):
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
