"""A proxy in front of OpenAI-compatible model servers."""

from streambal.config import ProxySettings

from .server import serve

SETTINGS = ProxySettings

__all__ = ["SETTINGS", "serve"]
