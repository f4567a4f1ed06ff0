"""The experiments of one service: its own design, if it has one, and each `[experiments.NAME]` table."""

import hashlib
import os
import re
import socket
from typing import Any

from streambal.config.design import Design
from streambal.config.groups import ExperimentSettings, ServiceSettings
from streambal.config.types import validated
from streambal.errors import ConfigError, shown

EXPERIMENTS_FOLDER = "experiments"
OWN = ""  # the key of the design that stands outside any table


def is_database(state: str | None) -> bool:
    return (state or "").startswith(("postgresql://", "postgres://"))


def file_name_of(name: str) -> str:
    """The name itself where that is safe on any file system. Otherwise a hash keeps two names apart."""
    slug = re.sub("[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    return name if slug == name else f"{slug}.{hashlib.sha256(name.encode()).hexdigest()[:12]}".lstrip(".")


def experiments_of(settings: ServiceSettings) -> dict[str, ExperimentSettings]:
    found = {}
    if settings.columns or not settings.experiments:
        own = settings.only(ExperimentSettings)
        found[OWN] = own.changed(output=_log_path(own.output, own.name or "default"))
    elif stray := sorted((settings.model_fields_set & {*Design.model_fields, "values"}) - {"seed"}):
        raise ConfigError(f"{stray[0]}: experiments do not inherit this; put it in each one's table")
    for name, table in settings.experiments.items():
        try:
            found[name] = _experiment(settings, name, {key.replace("-", "_"): value for key, value in table.items()})
        except ConfigError as error:
            raise ConfigError(f"experiments.{name}: {error}") from None
    for field in ("output", "state", "proposals"):
        paths = [getattr(one, field) for one in found.values()]
        paths = [os.path.realpath(path) for path in paths if path and not is_database(path)]
        if len(set(paths)) < len(paths):
            raise ConfigError(f"{field}: two experiments have the same one")
    return found


def _experiment(service: ServiceSettings, name: str, table: dict[str, Any]) -> ExperimentSettings:
    if "/" in name or name in (".", ".."):
        raise ConfigError("a name is one part of a path, so it cannot hold / or be only dots")
    if service.columns and name == (service.name or "default"):
        raise ConfigError(f"{shown(name)} is the name of the design outside the tables")
    if table.get("name", name) != name:
        raise ConfigError("name: an experiment is named by its table")
    if service.output and "{name}" not in service.output and "output" not in table and not service.columns:
        raise ConfigError("output: each experiment has its own log, so put {name} in the path, as in logs/{name}.jsonl")
    state = service.state
    if state and not is_database(state):
        state = os.path.join(state, EXPERIMENTS_FOLDER, file_name_of(name))
    output = service.output if "{name}" in (service.output or "") else None
    inherited = {"seed": service.seed, "state": state, "output": output, "change_arms": service.change_arms}
    found = validated(ExperimentSettings, inherited | table | {"name": name})
    if not found.columns:
        raise ConfigError("columns: name the columns to balance")
    return found.changed(output=_log_path(found.output, name))


def _log_path(template: str | None, name: str) -> str | None:
    return template and template.replace("{host}", socket.gethostname()).replace("{name}", file_name_of(name))
