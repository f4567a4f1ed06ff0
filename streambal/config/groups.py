"""Where and how a design is run. Each connector gets one group, and knows nothing of the others."""

from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, JsonValue, SecretStr, StrictBool, StrictInt, StrictStr, model_validator

from streambal.config.design import Design
from streambal.config.types import Name, Names, Options, Origins, Seconds, Strict
from streambal.errors import shown


class RunSettings(Design):
    """What the engine needs, whatever the connector."""

    input: str | None = Field(default=None, description="A file, - for standard input, or kafka://HOST:PORT/TOPIC.")
    output: str | None = Field(
        default=None, description="A file or kafka://HOST:PORT/TOPIC. [default: standard output]"
    )
    arm_column: Name | None = Field(default=None, description="Name of the added field. [default: arm]")
    on_error: Literal["stop", "reject"] | None = Field(
        default=None, description="What a bad record does. [default: stop; reject on Kafka]"
    )
    rejects: str | None = Field(default=None, description="File or topic for bad records. [default: beside the output]")
    state: str | None = Field(
        default=None, repr=False, description="Folder that lets a restart resume. A service also takes postgresql://…"
    )
    next_input: bool = Field(
        default=False, description="Go on with the state's experiment, from a new file to a new output."
    )
    change_arms: bool = Field(default=False, description="Let a restart add or drop arms of an experiment.")
    checkpoint_seconds: float | None = Field(
        default=None, ge=0, description="Time between commits. [default: 1; 0.1 on Kafka]"
    )
    checkpoint_records: int = Field(default=1_000_000, ge=1, description="Most records between commits.")
    block_wait: float = Field(default=1.0, gt=0, description="Seconds that a live stream may take to fill a block.")
    proposals: str | None = Field(default=None, description="JSON Lines file for the arms that shadow blocks propose.")


class FileSettings(RunSettings):
    follow: bool = Field(default=False, description="Keep reading as the file grows.")
    output_format: str | None = Field(default=None, description="The output's format, if its name does not say.")

    format: str | None = Field(
        default=None, description="The input's format, such as csv or jsonl, if its name does not say."
    )
    encoding: str | None = Field(default=None, description="The input's text encoding, such as cp1252.")
    delimiter: str | None = Field(
        default=None, description="The character between fields, or 'tab', or 'space' for aligned text."
    )
    header: Names = Field(default=[], description="Column names, for a file that has none.")
    skip_lines: int | None = Field(default=None, ge=0, description="Lines above the header.")
    sheet: str | None = Field(default=None, description="Which sheet of a workbook to read.")


class ExperimentSettings(RunSettings):
    """One of a service's experiments or pools of workers."""

    values: dict[Name, StrictBool | StrictInt | StrictStr | FiniteFloat | dict[str, JsonValue] | list[JsonValue]] = (
        Field(default={}, description="What each arm evaluates to as a feature flag. [default: its name]")
    )

    @model_validator(mode="after")
    def _values_fit(self) -> Self:
        arms = [*self.arms, *(name for phase in self.phases for name in phase.arms)]
        for name in (name for name in arms if self.values and name not in self.values):
            raise ValueError(f"values: arm {shown(name)} has none")
        if len({float if type(value) is int else type(value) for value in self.values.values()}) > 1:
            raise ValueError("values: they must all be of one type")
        return self


class ListeningSettings(Strict):
    host: str = Field(default="127.0.0.1", description="Address to bind; any but loopback needs STREAMBAL_TOKEN.")
    port: int = Field(default=8000, ge=0, le=65535, description="Port to bind.")
    token: SecretStr | None = Field(default=None, description="Bearer token that requests must carry.")


class ServiceSettings(ExperimentSettings, ListeningSettings):
    experiments: dict[Name, dict[str, Any]] = Field(default={}, repr=False, description="A table for each experiment.")


class ProxySettings(ListeningSettings):
    workers: Origins = Field(default=[], description="The model servers, as http://HOST:PORT,http://HOST:PORT.")
    cache_tokens: int = Field(
        default=2_000_000,
        ge=0,
        le=100_000_000,
        description="Tokens of earlier prompts that a worker keeps; 0 for none.",
    )
    health_path: str = Field(default="/health", pattern=r"^/[!-~]*$", description="What health checks ask for.")
    worker_timeout: Seconds = Field(default=600.0, description="Seconds for which a worker may send nothing.")
    worker_key: SecretStr | None = Field(default=None, description="The API key that the workers require.")


class KafkaSettings(RunSettings):
    group: str | None = Field(default=None, description="Kafka consumer group.")
    instance_id: str | None = Field(default=None, description="A stable name for this member of the group.")
    state_topic: str | None = Field(default=None, description="Compacted topic for state. [default: GROUP-TOPIC-state]")
    kafka_client: Literal["kafka-python", "confluent"] = Field(
        default="kafka-python", description="confluent is faster, and an extra."
    )
    kafka_options: Options = Field(default={}, repr=False, description="More options for the client, as name=value.")
    schema_registry: str | None = Field(
        default=None, description="URL of the registry, for Avro, Protobuf and JSON Schema."
    )
    schema_registry_ca_file: str | None = Field(default=None, description="Certificates that vouch for the registry.")
    schema_registry_auth: SecretStr | None = Field(default=None, description="USER:PASSWORD for the registry.")
    kafka_timeout: float = Field(default=60.0, ge=1, description="Seconds to wait for the broker.")
    kafka_security: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = Field(
        default="PLAINTEXT", description="How to connect."
    )
    kafka_ca_file: str | None = Field(default=None, description="Certificates that vouch for the broker.")
    kafka_cert_file: str | None = Field(default=None, description="This client's certificate.")
    kafka_key_file: str | None = Field(default=None, description="This client's key.")
    kafka_key_password: SecretStr | None = Field(default=None, description="Password of that key.")
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = Field(
        default="PLAIN", description="How to log in."
    )
    kafka_username: str | None = Field(default=None, description="SASL user; set STREAMBAL_KAFKA_PASSWORD too.")
    kafka_password: SecretStr | None = Field(default=None, description="SASL password.")


class WatchSettings(Strict):
    metrics_port: int | None = Field(default=None, ge=0, le=65535, description="Serve /metrics and the live page here.")
    metrics_host: str = Field(default="127.0.0.1", description="Address for the metrics port.")
    quiet: bool = Field(default=False, description="No progress bar and no summary.")


class Settings(FileSettings, ServiceSettings, KafkaSettings, ProxySettings, WatchSettings):
    """Every group, flat, as flags, variables and TOML keys are."""
