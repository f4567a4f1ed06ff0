"""Settings. Each field's description is its flag's help."""

from streambal.config.design import ArmChange, Design, Phase
from streambal.config.groups import (
    ExperimentSettings,
    FileSettings,
    KafkaSettings,
    ProxySettings,
    RunSettings,
    ServiceSettings,
    Settings,
    WatchSettings,
)
from streambal.config.loading import ENV_PREFIX, load_settings
from streambal.config.types import validated

__all__ = [
    "ENV_PREFIX",
    "ArmChange",
    "Design",
    "ExperimentSettings",
    "FileSettings",
    "KafkaSettings",
    "Phase",
    "ProxySettings",
    "RunSettings",
    "ServiceSettings",
    "Settings",
    "WatchSettings",
    "load_settings",
    "validated",
]
