"""The fields that are added to each output record, and the manifest that describes an output."""

import json
import re
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from streambal.config import RunSettings
from streambal.engine.records.batch import Assignment
from streambal.errors import ConfigError, InputError, shown

RECORD_FIELD = "streambal_record"  # numbers the lines of a service's log
MANIFEST_FORMAT = 2
_MANIFEST_SUFFIX = ".streambal.json"


class AddedFields:
    """The arm, and in an experiment its probability and phase."""

    def __init__(self, arm: str, settings: RunSettings) -> None:
        self.arm = arm
        self.part = 0  # how many inputs of the same experiment came before this one
        can_vary = settings.is_randomised and (settings.phases or settings.event or settings.assigned)
        self.names = (
            [arm, f"{arm}_probability", f"{arm}_phase"] if settings.preset == "experiment" or can_vary else [arm]
        )

    @classmethod
    def avoiding(cls, taken: Container[str], settings: RunSettings) -> "AddedFields":
        """An input's own `arm` column is kept, and ours becomes `arm_2`, unless the user chose a name."""
        fields, copy = cls(settings.arm_column or "arm", settings), 1
        while clash := next((name for name in fields.names if name in taken), None):
            if settings.arm_column:
                raise ConfigError(f"arm_column: the input already has a column {shown(clash)}")
            copy += 1
            fields = cls(f"arm_{copy}", settings)
        return fields

    def values(self, answer: Assignment) -> list[Any]:
        return [answer.arm, answer.probability, answer.phase][: len(self.names)]

    def table(self, answers: Sequence[Assignment]) -> Any:
        """An Arrow table with a row for each answer."""
        rows, kinds = [self.values(answer) for answer in answers], (pa.string(), pa.float64(), pa.int64())
        return pa.table({name: pa.array([row[k] for row in rows], kinds[k]) for k, name in enumerate(self.names)})

    def json_members(self, answer: Assignment) -> bytes:
        """What replaces the closing brace of a JSON object, less the comma."""
        members = dict(zip(self.names, self.values(answer), strict=True))
        return json.dumps(members, ensure_ascii=False, separators=(",", ":")).encode()[1:]


def manifest_path(output: str) -> Path:
    return Path(output + _MANIFEST_SUFFIX)


def manifest_text(settings: RunSettings, fields: AddedFields, output_format: str) -> str:
    """What `analyze` and `report` need to know of a run. It never holds the seed."""
    return Manifest(recorded_settings(settings, fields, output_format), fields.part).text()


def recorded_settings(settings: RunSettings, fields: AddedFields, output_format: str) -> dict[str, Any]:
    return settings.design_fields() | {"arm_column": fields.arm, "format": output_format}


def is_manifest(path: str) -> bool:
    return path.endswith(_MANIFEST_SUFFIX)


class Manifest(NamedTuple):
    settings: dict[str, Any]
    part: int = 0
    lines: int | None = None  # of a service's log: how many it is known to have had

    def text(self) -> str:
        counted = {} if self.lines is None else {"lines": self.lines}
        document = {"streambal_manifest": MANIFEST_FORMAT, "part": self.part, **counted, "settings": self.settings}
        return json.dumps(document, indent=1) + "\n"


def read_manifest(output: str) -> Manifest:
    """What was recorded beside an output, if anything."""
    path = manifest_path(output)
    if not path.is_file() and (rotated := re.fullmatch(r"(.+?)(\.\d+|-\d[\d-]+)(\.jsonl)?(\.gz)?", output)):
        log = rotated[1] + (rotated[3] or "")
        return found if (found := read_manifest(log)).lines is not None else Manifest({})
    if not path.is_file():
        return Manifest({})
    try:
        document = json.loads(path.read_bytes())
        version, settings = int(document["streambal_manifest"]), dict(document["settings"])
        part, lines = int(document.get("part", 0)), int(document["lines"]) if "lines" in document else None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    if version > MANIFEST_FORMAT:
        raise InputError(f"{path} has format {version}; upgrade streambal")
    return Manifest({"reading_rules": 1} | settings, part, lines)
