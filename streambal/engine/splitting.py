"""`streambal split`: reading a whole input, dividing it, and writing it out with its arms."""

import logging
from contextlib import closing

import numpy as np

from streambal.arrays import Floats, Ints
from streambal.engine.records.batch import Assignment, Outcome, Span
from streambal.engine.records.reading import Reading, encoder_for, read_spans
from streambal.engine.running.protocols import Arrived, Granted, Source
from streambal.errors import InputError, shown
from streambal.features.cells import Problem
from streambal.features.encoder import Encoder
from streambal.features.kinds import MISSING
from streambal.offline.splitting import Split, split

_log = logging.getLogger("streambal")


def split_source(source: Source) -> Split:
    settings = source.settings
    with closing(source):
        granted = next(event for event in source.poll(0) if isinstance(event, Granted))
        with closing(granted.partition.start(None, None)) as sink:
            encoder, read = encoder_for(settings), []
            while not source.finished:
                for batch in (event.batch for event in source.poll(1) if isinstance(event, Arrived)):
                    span = Span(batch, 0, len(batch))
                    reading = read_spans([span], settings, encoder.reader)
                    if reading.problems:
                        raise InputError(reading.problems[min(reading.problems)].at(batch.place(min(reading.problems))))
                    encoder.settle(reading.cells, len(batch))
                    rows = np.delete(np.arange(len(batch)), [*reading.passed_over, *reading.unpicked])
                    read.append((span, reading, rows, _demands(encoder, span, reading, rows)))
            if source.failure:
                raise source.failure
            demands = np.concatenate([np.empty((0, len(settings.columns))), *(part[3] for part in read)])
            # The same file always gives the same split, so that each shard of a CI run can make it for itself.
            result = split(_filled(demands, settings.columns), settings.arms, settings.seed or 0)
            answers, done = [*map(Assignment, settings.arms), Assignment("", status="ignored")], 0
            for span, reading, rows, _ in read:
                codes = np.full(span.size, -1)
                codes[list(reading.unpicked)], codes[rows] = len(answers) - 1, result.arms[done : done + len(rows)]
                sink.write(span, Outcome(codes, answers))
                done += len(rows)
            sink.position()
    return result


def _demands(encoder: Encoder, span: Span, reading: Reading, rows: Ints) -> Floats:
    """NaN where a value is missing."""
    cells, names = reading.cells, encoder.reader.names
    codes = cells.codes[:, rows]
    levels = [code for code, (_, level) in enumerate(cells.keys) if level not in (None, MISSING)]
    for index, j in np.argwhere(np.isin(codes, levels).T)[:1].tolist():
        problem = Problem(f"{shown(cells.keys[codes[j, index]][1])} is not an amount", names[j])
        raise InputError(problem.at(span.batch.place(int(rows[index]))))
    return np.where(codes == np.arange(len(names))[:, np.newaxis], cells.amounts[:, rows], np.nan).T


def _filled(demands: Floats, names: list[str]) -> Floats:
    """A new test has no duration yet, and taking it for 0 would pile such tests on one shard."""
    for name, column in zip(names, demands.T, strict=True):
        if (is_missing := np.isnan(column)).any():
            mean = 1.0 if is_missing.all() else column[~is_missing].mean()
            _log.warning("%s is missing in %d rows, which are taken to need the mean", shown(name), is_missing.sum())
            column[is_missing] = mean
    return demands
