"""A pandas, polars or Arrow table as a batch, and the same kind of table with the answers added."""

import time
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from streambal.engine.records.batch import Batch, Outcome, Role
from streambal.engine.records.fields import AddedFields
from streambal.errors import InputError, shown
from streambal.features import arrow
from streambal.features.cells import Column
from streambal.features.names import Header, fields_of


def library_of(table: Any) -> str | None:
    """ "pandas", "polars" or "pyarrow", if this is a table of theirs. None of them is imported to find out."""
    homes = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    is_table = hasattr(table, "columns") and type(table).__name__ != "LazyFrame"
    return next((name for name in ("pandas", "polars", "pyarrow") if name in homes and is_table), None)


class TableBatch(Batch):
    needs_ids = False

    def __init__(self, table: Any) -> None:
        self._table, self._library, self._now = table, library_of(table), time.time()
        if self._library is None:
            raise InputError(f"expected a pandas, polars or Arrow table, not {shown(type(table).__name__)}")
        self.header = Header(
            [str(name) for name in (table.schema.names if self._library == "pyarrow" else table.columns)]
        )

    def __len__(self) -> int:
        return len(self._table)

    def column(self, name: str) -> Column:
        parent, _, child = name.partition(".")
        if name not in self.header and child and parent in self.header:
            return fields_of([value or {} for value in arrow.as_list(self.column(parent))], child)
        index = self.header.index(name)
        if self._library == "pandas":
            series = self._table.iloc[:, index]
            try:
                found = pa.array(series, from_pandas=True)
            except (pa.ArrowException, OverflowError, TypeError):  # mixed objects, or integers past 64 bits
                return series.tolist()
        else:
            found = self._table.to_series(index).to_arrow() if self._library == "polars" else self._table.column(index)
        return found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found

    def control(self, role: Role, name: str | None) -> Column | None:
        return [self._now] * len(self) if role == "time" and name is None else super().control(role, name)

    def record(self, row: int) -> Mapping[str, Any]:
        return {name: arrow.value_getter(self.column(name))(row) for name in self.header.names}

    def place(self, row: int) -> str:
        return f"row {self.first_row + row}"

    def with_answers(self, fields: AddedFields, outcome: Outcome) -> Any:
        added = arrow.take(fields.table(outcome.answers), outcome.codes)
        columns = dict(zip(added.column_names, (column.combine_chunks() for column in added.columns), strict=True))
        if self._library == "pandas":
            return self._table.assign(**{name: column.to_pandas().array for name, column in columns.items()})
        if self._library == "polars":
            return self._table.hstack(type(self._table)(added))
        table = self._table
        for name, column in columns.items():
            table = table.append_column(name, column)
        return table
