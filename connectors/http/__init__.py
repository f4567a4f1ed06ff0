"""The HTTP service."""

from streambal.config import ServiceSettings

from .rebuild import rebuild
from .server import serve

SETTINGS = ServiceSettings

__all__ = ["SETTINGS", "rebuild", "serve"]
