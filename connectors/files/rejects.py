"""Setting bad records aside."""

from typing import Any

from streambal.engine.records.batch import Outcome, Position, Span
from streambal.engine.running.protocols import Sink
from streambal.features.cells import Problem

from .. import jsontext
from .output import Output


class RejectingSink:
    """Passes answers on, and writes each bad record whole to a JSON Lines file, with its place and reason."""

    def __init__(self, sink: Sink, rejects: Output | None, earlier: Position) -> None:
        self._sink, self._rejects, self._earlier = sink, rejects, earlier

    def write(self, span: Span, outcome: Outcome) -> None:
        if self._rejects and outcome.problems:
            self._rejects.write(
                b"".join(self._line(span, span.start + row, problem) for row, problem in outcome.problems.items())
            )
        self._sink.write(span, outcome)

    @staticmethod
    def _line(span: Span, row: int, problem: Problem) -> bytes:
        entry: dict[str, Any] = {"place": span.batch.place(row), "column": problem.column, "reason": problem.reason}
        raw = span.batch.raw(row)
        try:
            entry["record"] = span.batch.record(row) if raw is None else raw.decode()
        except UnicodeDecodeError:
            entry["record_base64"] = raw
        return jsontext.dumps(entry) + b"\n"

    def position(self) -> Position:
        return {
            "output": self._sink.position(),
            "rejects": self._rejects.position() if self._rejects else self._earlier,
        }

    def close(self) -> None:
        try:
            self._sink.close()
        finally:
            if self._rejects:
                self._rejects.close()
