"""Finding a connector by its URL scheme, through the `streambal.connectors` entry points."""

import functools
import re
from importlib.metadata import entry_points
from typing import Any

from streambal.errors import ConfigError, shown

_GROUP = "streambal.connectors"


def scheme_of(url: str | None) -> str:
    """ "file" for a path, or for nothing."""
    found = re.match(r"([a-z][a-z0-9+]+)://", url or "", re.IGNORECASE)
    return found[1].lower() if found else "file"


def connector_function(scheme: str, name: str) -> Any:
    """A connector offers some of `open_source`, `open_sink`, `open_replay` and `serve`."""
    function = getattr(_connector(scheme), name, None)
    if function is None:
        raise ConfigError(f"the {scheme} connector cannot {name.replace('_', ' ')}s")
    return function


@functools.cache
def _connector(scheme: str) -> Any:
    installed = entry_points(group=_GROUP)
    if scheme not in installed.names:
        raise ConfigError(
            f"no connector handles {shown(scheme + '://')}; installed: {', '.join(sorted(installed.names))}"
        )
    return installed[scheme].load()
