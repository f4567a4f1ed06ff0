"""Settings, from a TOML file, the environment and flags. Each field's description is its flag's help."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)

from streambal import limits
from streambal.errors import ConfigError, shown, suggestion
from streambal.online.arms import named_weights

ENV_PREFIX = "STREAMBAL_"
RANDOMISED_POLICIES = ("walk", "stationary", "triple", "random")

Model = TypeVar("Model", bound=BaseModel)
OutputFormat = Literal["csv", "tsv", "jsonl", "json", "parquet", "npy"]
Format = Literal[OutputFormat, "xlsx"]


def _split_list(value: Any) -> Any:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _split_columns(value: Any) -> Any:
    """x0..15 stands for x0, x1, …, x15."""
    if not isinstance(value, str):
        return value
    names = []
    for name in _split_list(value):
        span = re.fullmatch(r"(.*?)([0-9]{1,5})\.\.([0-9]{1,5})", name)
        names += [f"{span[1]}{number}" for number in range(int(span[2]), int(span[3]) + 1)] if span else [name]
    return names


def _split_pairs(value: Any) -> Any:
    """ "a=1,b=2" as a mapping; a bare name gets 1."""
    if not isinstance(value, str | list | tuple):
        return value
    pairs = [str(part).rsplit("=", 1) if "=" in str(part) else (str(part), "1") for part in _split_list(value)]
    mapping = {name.strip(): number for name, number in pairs}
    if len(mapping) < len(pairs):
        raise ValueError("a name is given twice")
    return mapping


def _split_arms(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lstrip("-").isdecimal():
        value = int(value)
    return named_weights(value) if isinstance(value, int) else _split_pairs(value)


def _safe_name(name: str) -> str:
    """Names that we write into outputs must not run as spreadsheet formulas."""
    if name != name.strip() or not name.isprintable() or not 0 < len(name) <= limits.NAME_CHARACTERS:
        raise ValueError(f"{shown(name)} must be 1 to {limits.NAME_CHARACTERS} printable characters, unpadded")
    if name[0] in "=+-@＝＋－＠" or any(mark + start in name for mark in ",;" for start in "=+-@"):
        raise ValueError(f"{shown(name)} could run as a spreadsheet formula; do not start it with =, +, - or @")
    return name


def _divisible(amount: float) -> float:
    if 0 < amount < 1e-30:
        raise ValueError("it must be 0, or at least 1e-30")
    return amount


Name = Annotated[str, AfterValidator(_safe_name)]
Amount = Annotated[float, Field(ge=0, le=1e30), AfterValidator(_divisible)]
Names = Annotated[list[str], BeforeValidator(_split_list)]
Amounts = Annotated[dict[str, Amount], BeforeValidator(_split_pairs)]
Arms = Annotated[dict[Name, Amount], BeforeValidator(_split_arms), AfterValidator(named_weights)]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, hide_input_in_errors=True)


class ArmChange(Strict):
    """A complete new set of arms. A weight of 0 drains an arm; a worker that is left out is removed."""

    arms: Arms
    capacity: dict[Name, Amounts] = Field(default={}, description="Each worker's capacity for each resource.")


class Phase(Strict):
    start: int = Field(gt=0, description="How many units come before this phase.")
    arms: Arms


class Design(Strict):
    """Everything that decides the arms. It is stored with the state."""

    columns: Annotated[list[str], BeforeValidator(_split_columns)] = Field(
        default=[], max_length=limits.COLUMNS, description="Columns to balance, as a,b,c or x0..15."
    )
    arms: Arms = Field(
        default={"0": 1.0, "1": 1.0}, description="A count, or weights as control=9,treatment=1. [default: 2]"
    )
    preset: Literal["experiment", "load", "raw"] = Field(
        default="experiment", description="How columns become vectors."
    )
    policy: Literal["walk", "stationary", "greedy", "triple", "random"] | None = Field(
        default=None, description="The assignment rule. [default: walk; greedy for load]"
    )
    seed: int | None = Field(default=None, ge=0, repr=False, description="Fixes the assignments; keep it secret.")
    randomness: float | None = Field(
        default=None,
        ge=1e-3,
        le=1e6,
        description="Larger makes the walk less predictable, and looser. [default: 0.9 for experiment, otherwise 1]",
    )
    id: str | None = Field(default=None, description="Column of ids; an id seen before keeps its first arm.")
    numeric: Names = Field(default=[], description="Columns to read as numbers.")
    boolean: Names = Field(default=[], description="Columns to read as true or false.")
    categorical: Names = Field(default=[], description="Columns to read as categories.")
    weights: Amounts = Field(default={}, description="How much each column counts, as age=2,site=0.5.")
    max_levels: int = Field(default=64, ge=1, le=4096, description="Levels kept for a column; later ones are hashed.")
    missing: Names = Field(default=[], description="More words that mean a missing value.")
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, where numbers are ambiguous."
    )
    phases: list[Phase] = Field(default=[], description="Scheduled changes of weights.")
    assigned: str | None = Field(default=None, description="Column with the arm of a unit that was assigned elsewhere.")
    catch_up: bool = Field(
        default=False, description="Steer new units against the imbalance of those assigned elsewhere."
    )
    event: str | None = Field(
        default=None, description="Column that says 'complete' or 'arms a=1,b=2' on control records."
    )
    eligible: str | None = Field(default=None, description="Column listing the workers that may take a job.")
    time: str | None = Field(default=None, description="Column with each record's time, for --expire-after.")
    capacity: Amounts = Field(default={}, description="Every worker's capacity, as cpu=64,memory=256.")
    worker_capacity: dict[Name, Amounts] = Field(default={}, description="Capacities of particular workers.")
    expire_after: float | None = Field(
        default=None, gt=0, description="Seconds after which an unfinished job is released."
    )
    block: Literal["hold", "shadow"] | None = Field(
        default=None, description="Color blocks before, or beside, the output."
    )
    block_method: Literal["refine", "prefix", "sample"] = Field(default="refine", description="How a block is colored.")
    block_size: int = Field(default=1024, ge=1, le=limits.BLOCK_SIZE, description="Records in a full block.")
    block_effort: int = Field(default=1, ge=0, le=3, description="How hard refine searches, from 0 to 3.")

    @property
    def rule(self) -> str:
        return self.policy or ("greedy" if self.preset == "load" else "walk")

    @property
    def walk_randomness(self) -> float:
        """Running z-scores balance about a tenth worse than final ones would, so experiments steer a little harder."""
        return self.randomness or (0.9 if self.preset == "experiment" else 1.0)

    @property
    def method(self) -> str:
        """What decides the arms, in words."""
        return f"{self.block_method} on held blocks" if self.block == "hold" else self.rule

    @property
    def tracks_load(self) -> bool:
        """Whether arms are workers, with loads that completions release."""
        return self.preset == "load" and self.rule == "greedy" and self.block != "hold"

    @property
    def is_randomised(self) -> bool:
        """Whether each unit's probability of each arm is exactly that arm's share."""
        return self.block_method == "sample" if self.block == "hold" else self.rule in RANDOMISED_POLICIES

    def design_fields(self) -> dict[str, Any]:
        """As JSON values, without the seed."""
        resolved = {"policy": self.rule, "randomness": self.walk_randomness}
        return self.model_dump(mode="json", include=set(Design.model_fields) - {"seed"}) | resolved

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.columns)) < len(self.columns):
            raise ValueError("columns: a column is named twice")
        declared = [*self.numeric, *self.boolean, *self.categorical]
        if len(set(declared)) < len(declared):
            raise ValueError("a column is in more than one of numeric, boolean and categorical")
        uses = {
            field: list(getattr(self, field)) for field in ("numeric", "boolean", "categorical", "weights", "capacity")
        }
        uses["worker_capacity"] = [name for stated in self.worker_capacity.values() for name in stated]
        for field, names in uses.items():
            for name in names if self.columns else ():
                if name not in self.columns:
                    raise ValueError(f"{field}: {shown(name)} is not in columns{suggestion(name, self.columns)}")
        for field in ("eligible", "expire_after", "worker_capacity"):
            if getattr(self, field) and not self.tracks_load:
                raise ValueError(f"{field} needs the load preset with the greedy policy, and no held blocks")
        if self.capacity and self.preset != "load":
            raise ValueError("capacity needs the load preset")
        if self.catch_up and (self.block == "hold" or self.tracks_load):
            raise ValueError("catch_up is for online experiments; workers and refined blocks always catch up")
        starts = [phase.start for phase in self.phases]
        if starts != sorted(set(starts)):
            raise ValueError("phases: each must start after the one before")
        return self


class Settings(Design):
    """A design, and where and how to run it."""

    input: str | None = Field(default=None, description="A file, - for standard input, or kafka://HOST:PORT/TOPIC.")
    output: str | None = Field(
        default=None, description="A file or kafka://HOST:PORT/TOPIC. [default: standard output]"
    )
    arm_column: Name | None = Field(default=None, description="Name of the added field. [default: arm]")
    on_error: Literal["stop", "reject"] | None = Field(
        default=None, description="What a bad record does. [default: stop; reject on Kafka]"
    )
    rejects: str | None = Field(default=None, description="File or topic for bad records. [default: beside the output]")
    follow: bool = Field(default=False, description="Keep reading as the file grows.")
    output_format: OutputFormat | None = Field(
        default=None, description="The output's format, if its name does not say."
    )

    format: Format | None = Field(default=None, description="The input's format, if its name does not say.")
    encoding: str | None = Field(default=None, description="The input's text encoding, such as cp1252.")
    delimiter: str | None = Field(default=None, description="The character between fields, or 'tab'.")
    header: Names = Field(default=[], description="Column names, for a file that has none.")
    skip_lines: int | None = Field(default=None, ge=0, description="Lines above the header.")
    sheet: str | None = Field(default=None, description="Which sheet of a workbook to read.")

    state: str | None = Field(default=None, description="Folder in which to keep state, so that a restart resumes.")
    change_arms: bool = Field(default=False, description="Let a restart add or drop arms of an experiment.")
    checkpoint_seconds: float | None = Field(
        default=None, ge=0, description="Time between commits. [default: 1; 0.1 on Kafka]"
    )
    checkpoint_records: int = Field(default=1_000_000, ge=1, description="Most records between commits.")
    block_wait: float = Field(default=1.0, gt=0, description="Seconds that a live stream may take to fill a block.")
    proposals: str | None = Field(default=None, description="JSON Lines file for the arms that shadow blocks propose.")

    metrics_port: int | None = Field(default=None, ge=0, le=65535, description="Serve /metrics and the live page here.")
    metrics_host: str = Field(default="127.0.0.1", description="Address for the metrics port.")
    quiet: bool = Field(default=False, description="No progress bar and no summary.")

    host: str = Field(default="127.0.0.1", description="Address to bind; any but loopback needs STREAMBAL_TOKEN.")
    port: int = Field(default=8000, ge=0, le=65535, description="Port to bind.")
    token: SecretStr | None = Field(default=None, description="Bearer token that requests must carry.")

    group: str | None = Field(default=None, description="Kafka consumer group.")
    instance_id: str | None = Field(default=None, description="A stable name for this member of the group.")
    state_topic: str | None = Field(default=None, description="Compacted topic for state. [default: GROUP-TOPIC-state]")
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

    def changed(self, **fields: Any) -> "Settings":
        return validated(Settings, self.model_dump(exclude_unset=True) | fields)


def validated(model: type[Model], values: Any, origins: Mapping[str, str] | None = None) -> Model:
    """Build a model, or raise a ConfigError that names each wrong field and where it was set."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        messages = []
        for problem in error.errors():
            path = [str(part) for part in problem["loc"] if part != "[key]"]
            reason = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "extra_forbidden":
                reason = "no such setting" + suggestion(path[-1], model.model_fields)
            origin = f" (from {origins[path[0]]})" if origins and path and path[0] in origins else ""
            messages.append(f"{'.'.join(path)}{origin}: {reason}" if path else reason)
        raise ConfigError("; ".join(messages[:10])) from None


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
