"""Numbers and tables for people to read."""

import math
from collections.abc import Sequence


def figure(number: float | None) -> str:
    if number is None or math.isnan(number):
        return "-"
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{0 if abs(number) < 1e-12 else number:.4g}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int | None = None) -> str:
    """The first column to the left and the others to the right. Control characters in users' text are escaped."""
    cells = [
        [(cell if cell.isprintable() else repr(cell)[1:-1])[:48] for cell in row] for row in [header, *rows[:most]]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
    return "\n".join(lines + ([f"… and {len(rows) - most} more"] if most and len(rows) > most else []))


def in_column_order(features: Sequence[str], columns: Sequence[str]) -> list[tuple[int, str]]:
    """Features, which are numbered as they first appeared, grouped by column with their numbers."""
    rank = {name: index for index, name in enumerate(columns)}
    return sorted(
        enumerate(features), key=lambda pair: (rank.get(pair[1], rank.get(pair[1].partition("=")[0], -1)), pair[1])
    )
