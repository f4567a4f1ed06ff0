"""The HTTP service."""

from streambal.config import ServiceSettings

from .server import serve

SETTINGS = ServiceSettings

__all__ = ["SETTINGS", "serve"]
