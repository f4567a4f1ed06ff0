"""Records as typed columns, for the formats that need them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streambal.arrays import Ints
from streambal.engine.records.batch import Outcome, Span
from streambal.errors import InputError
from streambal.features import arrow


def table_of(records: Sequence[Mapping[str, Any]], place: str) -> Any:
    names = {key: None for record in records for key in record}
    try:
        return pa.table({name: [record.get(name) for record in records] for name in names})
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"{place}: the records do not fit typed columns ({error}); write JSON Lines instead") from None


def without_rejects(records: Any, codes: Ints) -> Any:
    kept = np.flatnonzero(codes >= 0)
    return records if len(kept) == len(codes) else arrow.take(records, kept)


def answered_table(span: Span, outcome: Outcome, schema: Any) -> Any:
    """The span's good records, as a table of this schema."""
    batch = span.batch
    if (whole := batch.arrow_table()) is not None:
        return without_rejects(whole.slice(span.start, span.size), outcome.codes)
    rows, place = np.flatnonzero(outcome.codes >= 0), f"{batch.place(span.start)} or after"
    table = table_of([batch.record(span.start + row) for row in rows.tolist()], place)
    try:
        if pa.unify_schemas([schema, table.schema], promote_options="permissive") != schema:
            raise pa.ArrowInvalid("a field or type is not in the first records")
        columns = [
            table[f.name].cast(f.type) if f.name in table.column_names else pa.nulls(len(rows), f.type) for f in schema
        ]
    except pa.ArrowException as error:
        raise InputError(
            f"{place}: the records do not fit the output's columns ({error}); write JSON Lines instead"
        ) from None
    return pa.Table.from_arrays(columns, schema=schema)
