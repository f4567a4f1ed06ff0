"""Finding a connector by its URL scheme, and giving it its own settings and no others."""

import functools
import re
from collections.abc import Callable, Iterator
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from streambal.config import RunSettings, Settings
from streambal.errors import ConfigError, shown

if TYPE_CHECKING:
    from streambal.engine.running.protocols import Sink, Source
    from streambal.engine.verify import Recording

_GROUP = "streambal.connectors"

# (the run's settings as the source has settled them, the added fields, a position, options) → the run's output
OpenSink = Callable[..., "Sink"]


def scheme_of(url: str | None) -> str:
    """ "file" for a path, or for nothing."""
    found = re.match(r"([a-z][a-z0-9+]+)://", url or "", re.IGNORECASE)
    return found[1].lower() if found else "file"


def connect(scheme: str, name: str, settings: Settings, *arguments: Any, **options: Any) -> Any:
    """Call one of a connector's functions, such as `open_source`, with the group that its SETTINGS names."""
    connector = _connector(scheme)
    if not hasattr(connector, name):
        raise ConfigError(f"the {scheme} connector cannot {name.replace('_', ' ')}s")
    return getattr(connector, name)(settings.only(connector.SETTINGS), *arguments, **options)


def sink_opener(settings: Settings) -> OpenSink:
    def open_sink(settled: RunSettings, *arguments: Any, **options: Any) -> "Sink":
        merged = settings.changed(**settled.model_dump(exclude_unset=True))
        sink: Sink = connect(scheme_of(merged.output), "open_sink", merged, *arguments, **options)
        return sink

    return open_sink


def open_source(settings: Settings) -> "Source":
    source: Source = connect(scheme_of(settings.input), "open_source", settings, sink_opener(settings))
    return source


def open_replay(settings: Settings) -> Iterator["Recording"]:
    yield from connect(scheme_of(settings.input), "open_replay", settings)


@functools.cache
def _connector(scheme: str) -> Any:
    installed = entry_points(group=_GROUP)
    if scheme not in installed.names:
        raise ConfigError(
            f"no connector handles {shown(scheme + '://')}; installed: {', '.join(sorted(installed.names))}"
        )
    return installed[scheme].load()
