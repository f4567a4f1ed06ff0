"""The HTTP service."""

from .server import serve

__all__ = ["serve"]
