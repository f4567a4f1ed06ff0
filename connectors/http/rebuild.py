"""`streambal rebuild`: giving a restored or new state the ids that its logs hold."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from streambal.config import ExperimentSettings, ServiceSettings
from streambal.config.experiments import OWN, experiments_of
from streambal.engine.rebuilding import Logged
from streambal.engine.records.batch import Position
from streambal.engine.records.fields import is_manifest, read_manifest
from streambal.engine.responder import NoLog, Responder
from streambal.errors import ConfigError, shown

from .lines import LineFormat, number_of, records_in

_log = logging.getLogger("streambal")


class _Logs(NoLog):
    """Several logs as one, which is only read."""

    def __init__(self, settings: ExperimentSettings, paths: list[str]) -> None:
        self._format, self._paths = LineFormat(settings), paths
        self.missing = 0

    def resumed(self, position: Position) -> "_Logs":
        self.follow(position)
        return self

    def _records(self) -> Iterator[dict[str, Any]]:
        return heapq.merge(*map(records_in, self._paths), key=number_of)

    def all(self) -> Iterator[Logged]:
        return map(self._format.logged, self._records())

    def ahead(self) -> Iterator[Logged]:
        last, self.missing = int((self.position() or {}).get("lines", 0)), 0
        for record in self._records():
            if number_of(record) > last:
                self.missing, last = self.missing + number_of(record) - last - 1, number_of(record)
                yield self._format.logged(record)
        self.follow({"size": None, "lines": last})


def rebuild(service: ServiceSettings, logs: Sequence[str]) -> int:
    """Returns how many units the state now has."""
    paths = [path for path in logs if not is_manifest(path)]
    settings = _settings_for(service, paths)
    source = _Logs(settings, paths)
    with closing(Responder(settings.changed(output=", ".join(paths)), source.resumed)) as responder:
        responder.adopt_unknown(source.all())
        if source.missing:
            _log.warning(
                "%d lines are in none of these logs; if there are more, run this again with all", source.missing
            )
        return responder.runner.stream.counters["assigned"]


def _settings_for(service: ServiceSettings, paths: list[str]) -> ExperimentSettings:
    names = {manifest.settings.get("name") for manifest in map(read_manifest, paths) if manifest.settings}
    if len(names) > 1:
        raise ConfigError("these logs are of several experiments; rebuild one at a time")
    experiments, name = experiments_of(service), next(iter(names), None)
    settings = experiments.get(name or OWN) or experiments.get(OWN)
    if not settings or (names and settings.name != name):
        raise ConfigError(f"the logs are of experiment {shown(name or 'default')}, which these settings do not have")
    if not settings.state:
        raise ConfigError("state: name the service's --state")
    return settings
