"""Looking ahead in a file, to settle what would otherwise stop the run further on.

It never changes how a value is read where reading in order would succeed, so a file and a stream that both
run give the same arms.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from streambal.errors import InputError
from streambal.features import dates, values
from streambal.features.kinds import Becomes, ColumnReader, NeedsDeclaring

Sample = Mapping[str, list[Any]]  # the first values of some columns


def needed_kind(column: ColumnReader, cells: Iterable[Any], decimal: str | None) -> str | None:
    """The kind that a later value shows the column to have had all along."""
    kind = column.first_kind
    for cell in cells:
        while True:
            try:
                column.meaning(kind, cell, decimal)
            except Becomes as change:
                kind = change.kind
                continue
            except NeedsDeclaring as need:
                return need.kind
            except InputError:
                pass
            break
    return None


def date_order(sample: Sample) -> str | None:
    """The order of day and month that the sample proves, if its dates agree."""
    proved = set()
    for cell in (cell for cells in sample.values() for cell in cells if isinstance(cell, str)):
        if 5 < len(cell) < 40 and cell[0].isdigit() and not values.PLAIN.fullmatch(cell):
            with suppress(InputError):
                proved.add((dates.date_in(cell.strip(), None) or (0, None))[1])
    proved.discard(None)
    return proved.pop() if len(proved) == 1 else None
