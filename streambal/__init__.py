"""Assign streaming items to arms so that every dimension stays balanced at every moment."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streambal.errors import ConfigError, InputError, OutlierWarning, StateError, StreambalError

if TYPE_CHECKING:
    from streambal import offline
    from streambal.analysis.effects import analyze
    from streambal.engine.assigner import Assigner
    from streambal.engine.routing.router import Router
    from streambal.online.balancer import Balancer

__all__ = [
    "Assigner",
    "Balancer",
    "ConfigError",
    "InputError",
    "OutlierWarning",
    "Router",
    "StateError",
    "StreambalError",
    "analyze",
    "offline",
]

# Loaded on first use, so that `streambal --help` pays for neither numba nor pyarrow.
_HOMES = {
    "Assigner": "streambal.engine.assigner",
    "Balancer": "streambal.online.balancer",
    "Router": "streambal.engine.routing.router",
    "analyze": "streambal.analysis.effects",
}


def __getattr__(name: str) -> Any:
    if name == "offline":
        return import_module("streambal.offline")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'streambal' has no attribute {name!r}")
