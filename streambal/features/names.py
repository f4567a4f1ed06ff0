"""Finding a column by the name that a user typed."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from streambal.errors import InputError, shown, suggestion


@functools.lru_cache(maxsize=1 << 15)
def folded(name: str) -> str:
    """Equal for names that differ only in case, or in spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


class Header:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._by_folded: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._by_folded.setdefault(folded(name), []).append(index)

    def __contains__(self, name: object) -> bool:
        return folded(str(name)) in self._by_folded

    def index(self, name: str) -> int:
        """An exact match wins over a loose one."""
        loose = self._by_folded.get(folded(name), [])
        matches = [index for index in loose if self.names[index].strip() == name] or loose
        if len(matches) > 1:
            raise InputError(f"columns {matches[0] + 1} and {matches[1] + 1} are both named {shown(name)}; rename one")
        if not matches:
            raise InputError(self.absence(name))
        return matches[0]

    def absence(self, name: str) -> str:
        hint = suggestion(name, self.names) or f"; the columns are {listed(self.names)}"
        return f"there is no column {shown(name)}{hint}"


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(shown(name, 40) for name in names[:most]) + (", …" if len(names) > most else "")


def field_of(record: Mapping[Any, Any], name: str) -> Any:
    """A record's value by exact name, loose name, or dotted path into nested objects; None if absent."""
    if name in record:
        return record[name]
    wanted = folded(name)
    for key, value in record.items():
        spelling = folded(str(key))
        if spelling == wanted:
            return value
        if isinstance(value, Mapping) and wanted.startswith(spelling + "."):
            found = field_of(value, name.split(".", spelling.count(".") + 1)[-1])
            if found is not None:
                return found
    return None


def fields_of(records: Sequence[Mapping[Any, Any]], name: str) -> list[Any]:
    return [record[name] if name in record else field_of(record, name) for record in records]


def paths_in(records: Iterable[Mapping[Any, Any]]) -> list[str]:
    """Every name by which `field_of` would find something."""
    paths: dict[str, None] = {}
    for record in records:
        for key, value in record.items():
            paths[str(key)] = None
            if isinstance(value, Mapping):
                paths.update(dict.fromkeys(f"{key}.{path}" for path in paths_in([value])))
    return list(paths)


def misspelling(record: Mapping[Any, Any], columns: Sequence[str]) -> str | None:
    """A message if the record lacks a column but has a field that looks like a slip for it."""
    for name in columns:
        if name not in record and field_of(record, name) is None:
            found, wanted = Header(paths_in([record])), Header(columns)
            spare = [path for path in found.names if path not in wanted]
            if name not in found and (hint := suggestion(name, spare, closeness=0.75)):
                return f"there is no field {shown(name)}{hint} Give it as null if it has no value."
    return None


def records_of(table: Any) -> list[Any]:
    """The rows of a pandas, polars or Arrow table, or of any iterable of mappings."""
    if hasattr(table, "to_pylist"):
        return list(table.to_pylist())
    if hasattr(table, "to_dicts"):
        return list(table.to_dicts())
    return list(table.to_dict("records") if hasattr(table, "to_dict") else table)
