"""The Kafka clients, each behind the protocol in `protocol.py`."""

from importlib import import_module

from streambal.config import KafkaSettings
from streambal.errors import ConfigError
from streambal.extras import extra

from .protocol import Client

_MODULES = {"kafka-python": ".kafka_python", "confluent": ".confluent"}
# With other values of these, records could be lost or repeated.
_OURS = "bootstrap.servers group.id transactional.id isolation.level enable.auto.commit auto.offset.reset"
_OURS += " acks enable.idempotence"


def connect(servers: tuple[str, ...], settings: KafkaSettings) -> Client:
    if settings.kafka_security.startswith("SASL") != bool(settings.kafka_username and settings.kafka_password) and not (
        settings.kafka_security.startswith("SASL") and any("sasl" in name for name in settings.kafka_options)
    ):
        raise ConfigError("kafka_security: SASL goes together with --kafka-username and STREAMBAL_KAFKA_PASSWORD")
    if (settings.kafka_ca_file or settings.kafka_cert_file) and not settings.kafka_security.endswith("SSL"):
        raise ConfigError("kafka_security: certificates need SSL or SASL_SSL")
    for name in settings.kafka_options:
        if name.replace("_", ".") in _OURS.split():
            raise ConfigError(f"kafka_options: streambal sets {name} itself, so that each record goes out once")
    if settings.kafka_client == "confluent":
        extra("confluent_kafka", "confluent", "--kafka-client confluent")
    client: Client = import_module(_MODULES[settings.kafka_client], __name__).Client(servers, settings)
    return client
