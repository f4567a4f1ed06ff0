"""Settings from a TOML file, the environment and flags."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streambal.config.groups import Settings
from streambal.config.types import validated
from streambal.errors import ConfigError

ENV_PREFIX = "STREAMBAL_"


def load_settings(flags: Mapping[str, Any], file: str | None = None, base: Mapping[str, Any] | None = None) -> Settings:
    """Flags override the environment, which overrides the file, which overrides `base`."""
    values, origins = dict(base or {}), {}
    for name, value in (_read_toml(file) if file else {}).items():
        values[name.replace("-", "_")], origins[name.replace("-", "_")] = value, str(file)
    for name in Settings.model_fields:
        if text := os.environ.get(variable := ENV_PREFIX + name.upper()):
            values[name], origins[name] = text, variable
    for name, value in flags.items():
        if value is not None:
            values[name], origins[name] = value, "--" + name.replace("_", "-")
    return validated(Settings, values, origins)


def _read_toml(file: str) -> dict[str, Any]:
    data = Path(file).read_bytes()
    try:
        return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ConfigError(f"{file}: byte {error.start} is not UTF-8; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{file}: {error}") from None
