"""The service's experiments by name, and how a reload changes them."""

import logging
import sqlite3
from contextlib import ExitStack, closing
from typing import Any

from streambal.config import ExperimentSettings
from streambal.config.experiments import OWN
from streambal.engine.status import Health, Status
from streambal.errors import ConfigError, StateError, StoreAway, shown, suggestion

from ..descriptors import allow_many_open_files
from .experiment import EXPECTED, Experiment
from .replies import Refusal

_SQLITE_BYTES = 192 << 20  # over all experiments' caches
_log = logging.getLogger("streambal")


class Registry:
    def __init__(self, experiments: dict[str, ExperimentSettings]) -> None:
        _share_resources()
        self._all: dict[str, Experiment] = {}
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            for name, settings in experiments.items():
                experiment = self._all[name] = Experiment(name, settings)
                try:
                    experiment.open()
                except (StateError, OSError, sqlite3.Error) as error:
                    if len(experiments) == 1 and not isinstance(error, StoreAway):
                        raise
                    experiment.failed(str(error))
            on_failure.pop_all()

    def find(self, name: str | None) -> Experiment:
        """None is the design outside the tables, which also answers to its name, or to "default"."""
        if found := self._all.get(OWN if name is None else name or "/"):
            return found
        if name is None:
            raise Refusal(404, "this service has only named experiments, under /v1/experiments/NAME")
        if (own := self._all.get(OWN)) and name == (own.settings.name or "default"):
            return own
        raise Refusal(404, f"there is no experiment {shown(name)}{suggestion(name[:200], self._all)}", "name")

    def by_name(self) -> dict[str, Experiment]:
        return {one.settings.name or "default": one for one in self._all.values()}

    def reload(self, experiments: dict[str, ExperimentSettings]) -> None:
        """Whatever can be refused is refused before anything changes."""
        kept = {name: self._all[name] for name in experiments if name in self._all}
        added = {name: Experiment(name, settings) for name, settings in experiments.items() if name not in kept}
        name = OWN
        try:
            for name, experiment in kept.items():
                for field in ("state", "output"):
                    if getattr(experiments[name], field) != getattr(experiment.settings, field):
                        raise ConfigError(f"{field}: a new one needs a restart")
                experiment.check(experiments[name])
            with ExitStack() as on_failure:
                for name in added:
                    on_failure.enter_context(closing(added[name])).open()
                on_failure.pop_all()
        except EXPECTED as error:
            raise ConfigError(f"experiments.{name}: {error}" if name else str(error)) from None
        retired = [experiment for name, experiment in self._all.items() if name not in experiments]
        self._all = {name: (kept | added)[name] for name in experiments}  # a new dict, as other threads read it
        for name, experiment in kept.items():
            try:
                experiment.reconfigure(experiments[name])
            except EXPECTED as error:
                _log.warning("%s kept its old arms; reload again: %s", name or "the service", error)
        _close(retired)
        _log.info("Reloaded: %d added, %d retired.", len(added), len(retired))

    def tick(self) -> None:
        for experiment in self._all.values():
            experiment.tick()

    def statuses(self) -> list[Status]:
        return [status for experiment in self._all.values() for status in experiment.statuses()]

    def statuses_of(self, name: str) -> list[Status]:
        experiment = self._all.get(name)
        return experiment.statuses() if experiment else []

    def listing(self) -> list[dict[str, Any]]:
        """Empty where there is only the design outside the tables."""
        rows = [{"name": one.name, "records": one.records, "available": one.is_available} for one in self._all.values()]
        return rows if any(row["name"] for row in rows) else []

    def health(self) -> Health:
        """One experiment's trouble is no reason to take the others out of service."""
        experiments = self._all
        available = {name: experiment.is_available for name, experiment in experiments.items()}
        is_alive = any(experiment.records is not None for experiment in experiments.values())
        return Health(is_ready=any(available.values()), is_alive=is_alive, by_experiment=available)

    def close(self) -> None:
        if errors := _close(list(self._all.values())):
            raise errors[0]


def _close(experiments: list[Experiment]) -> list[Exception]:
    errors: list[Exception] = []
    for experiment in experiments:
        try:
            experiment.close()
        except EXPECTED as error:
            _log.warning("%s did not close cleanly: %s", experiment.name or "the service", error)
            errors.append(error)
    return errors


def _share_resources() -> None:
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"PRAGMA soft_heap_limit = {_SQLITE_BYTES}")
    allow_many_open_files()
