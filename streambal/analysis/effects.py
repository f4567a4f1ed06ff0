"""`analyze`: each arm's effect, in a way that is valid under the design and keeps what it gained."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from streambal.analysis.estimation import Estimator
from streambal.analysis.loading import Collector, Progress, load_run, no_progress
from streambal.analysis.outcomes import OutcomeReader
from streambal.analysis.results import Analysis
from streambal.analysis.segments import Segments
from streambal.analysis.sources import Table, listed, manifest_settings, streams_of
from streambal.config import Settings, validated
from streambal.config.types import Strict
from streambal.errors import ConfigError, shown
from streambal.features.names import folded

_Several = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value or [])]


class Question(Strict):
    """What `analyze` is asked, apart from the tables and the design."""

    outcome: _Several = Field(min_length=1)
    control: Any = None
    level: float = Field(default=0.95, gt=0, lt=1)
    replays: int = Field(default=999, ge=0)
    aggregate: Literal["sum", "mean", "max", "last"] | None = None
    absent: Literal["missing"] | Annotated[float, Field(allow_inf_nan=False)] | None = None
    by: _Several = Field(default=[])
    cap: float | None = Field(default=None, gt=0, le=1)
    planned: int | None = Field(default=None, ge=1)
    html: Path | None = None


def analyze(
    assignments: Any,
    outcome: str | Sequence[str],
    *,
    outcomes: Any = None,
    control: str | None = None,
    level: float = 0.95,
    replays: int = 999,
    aggregate: str | None = None,
    absent: float | str | None = None,
    by: str | Sequence[str] | None = None,
    cap: float | None = None,
    planned: int | None = None,
    html: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Analysis:
    """Estimate each arm's effect on some outcomes.

    Args:
        assignments: A run's output in its original order: a path, a data frame, or dicts. Or a list of outputs.
        outcome: Columns of `assignments` or of `outcomes`, or ratios such as "revenue/orders".
        outcomes: Another table, joined by the `id` setting.
        control: The arm to compare with; by default "control", or else the first.
        level: Coverage of the intervals.
        replays: Replays of the design in the randomisation test; 0 leaves the test out.
        aggregate: How a unit's rows combine: "sum", "mean", "max" or "last".
        absent: The outcome of a unit that has no row, or "missing" to leave it out.
        by: Columns of `assignments` whose segments get estimates of their own.
        cap: A quantile at which each outcome is capped.
        planned: The units that the experiment is planned to reach. The intervals then hold at every look.
        html: A results page to write.
        settings: The run's design (columns, arms, policy, id, …), where no manifest lies beside the file.
            `seed` seeds only the replays.
    """
    asked = {name: value for name, value in locals().items() if name in Question.model_fields}
    design = validated(Settings, manifest_settings(assignments) | settings)
    return answer(validated(Question, asked), design, assignments, outcomes)


def answer(
    question: Question, settings: Settings, assignments: Any, outcomes: Any, progress: Progress = no_progress
) -> Analysis:
    _refuse_unanswerable(question, settings, assignments, outcomes)
    streams = streams_of(assignments, settings)
    reading = Settings().changed(**settings.model_dump(include={"encoding", "missing", "not_missing"}))
    table = streams[0][0] if outcomes is None else Table(outcomes, reading)
    reader = OutcomeReader(list(dict.fromkeys(question.outcome)), table, settings, question.aggregate)
    segments = [Segments(column, settings) for column in dict.fromkeys(question.by)]
    collectors: list[Collector] = [*segments, *[reader] * (outcomes is None)]
    run = load_run(streams, settings, collectors, progress)
    if not (run.has_chances or settings.policy or settings.predictability):
        raise ConfigError("policy: nothing here shows that the run was a randomised design; give its own --policy")
    if not run.by_design.any():
        raise ConfigError("no unit has a recorded probability, so this run was not a randomised design")
    unmatched = 0 if outcomes is None else reader.join(table, run)
    found = reader.outcomes(run, math.nan if question.absent == "missing" else question.absent)
    notes = [outcome.capped(question.cap) for outcome in found] if question.cap else []
    estimator = Estimator(run, settings, found, question.control, question.level, question.planned)
    result = estimator.analysis(question.replays, segments, progress, may_refuse=question.absent != "missing")
    if unmatched:
        notes.append(f"Outcomes that match no assigned id: {unmatched:,}.")
    if reader.most_rows() > 1:
        notes.append(
            f"A unit has up to {reader.most_rows():,} rows. The errors count units, which got the arms, and not rows."
        )
    result.notes.extend(notes)
    if question.html:
        from streambal.analysis.page import results_page

        question.html.write_text(results_page(result, estimator, progress), encoding="utf-8")
    return result


def _refuse_unanswerable(question: Question, settings: Settings, assignments: Any, outcomes: Any) -> None:
    if not settings.is_randomised:
        raise ConfigError(
            f"this run used {settings.method}, which is not a randomised design: its arms follow from the "
            "covariates, so units had no known probability of each. "
            "Use walk, barrier, stationary, triple or random, or sampled blocks"
        )
    for name in question.outcome:
        if folded(name) in map(folded, settings.columns) and outcomes is None:
            raise ConfigError(
                f"outcome: {shown(name)} is one of the balanced columns, so it was known before assignment"
            )
        if folded(name) in map(folded, question.by) and outcomes is None:
            raise ConfigError(f"by: {shown(name)} is an outcome; a segment must have been known before assignment")
    if outcomes is not None and not settings.id:
        raise ConfigError("id: name the column that joins outcomes to assignments with --id")
    for table in [*listed(assignments), outcomes] if question.html and question.html.exists() else ():
        if isinstance(table, str | os.PathLike) and question.html and question.html.samefile(table):
            raise ConfigError(f"html: {question.html} is an input, which would be overwritten")
