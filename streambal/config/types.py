"""The kinds of value that settings have, and how each is spelt in a flag."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from streambal import limits
from streambal.errors import ConfigError, shown, suggestion
from streambal.features.values import text_of
from streambal.online.arms import named_weights

Model = TypeVar("Model", bound=BaseModel)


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


def _split_conditions(value: Any) -> Any:
    """ "op=c,r,table=users" as each name's values."""
    if isinstance(value, dict):
        return {
            name: [text_of(one) for one in (some if isinstance(some, list) else [some])] for name, some in value.items()
        }
    conditions: dict[str, list[str]] = {}
    for part in _split_list(",".join(value) if isinstance(value, list) else str(value)):
        if "=" in part:
            name, _, part = part.partition("=")
            conditions.setdefault(name.strip(), [])
        elif not conditions:
            raise ValueError("expected FIELD=VALUE,VALUE or FIELD!=VALUE")
        conditions[name.strip()].append(part.strip())
    return conditions


def _split_options(value: Any) -> Any:
    """ "a.b=1,c=x,y" as a mapping; a value may hold commas."""
    if isinstance(value, dict):
        return {name: text_of(one) for name, one in value.items()}
    pairs = [part.partition("=") for part in re.split(r",(?=[\w.]+=)", str(value))]
    if not all(sign for _, sign, _ in pairs):
        raise ValueError("expected NAME=VALUE")
    return {name.strip(): text for name, _, text in pairs}


def _with_units(kind: str) -> BeforeValidator:
    def read(value: Any) -> Any:
        if not (isinstance(value, str) and re.search("[a-df-zA-Z:]", value)):
            return value
        from streambal.features.units import amount_in

        amount = amount_in(value.strip(), kind)
        return value if amount is None else amount

    return BeforeValidator(read)


def _origin(url: str) -> str:
    """Clients send /v1 themselves, so it is dropped here."""
    found = re.fullmatch(r"(https?://(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?)(?:/v1)?/?", url)
    if not found or int(found[2] or 0) > 65535:
        raise ValueError("expected http://HOST:PORT, with no path; a key goes in STREAMBAL_WORKER_KEY")
    return found[1]


def _divisible(amount: float) -> float:
    if 0 < amount < 1e-30:
        raise ValueError("it must be 0, or at least 1e-30")
    return amount


Name = Annotated[str, AfterValidator(_safe_name)]
Amount = Annotated[float, Field(ge=0, le=1e30), AfterValidator(_divisible), _with_units("size")]
Seconds = Annotated[float, Field(gt=0, le=1e30), _with_units("duration")]
Options = Annotated[dict[str, str], BeforeValidator(_split_options)]
Conditions = Annotated[dict[str, list[str]], BeforeValidator(_split_conditions)]
Names = Annotated[list[str], BeforeValidator(_split_list)]
Origins = Annotated[list[Annotated[str, AfterValidator(_origin)]], BeforeValidator(_split_list)]
Columns = Annotated[list[str], BeforeValidator(_split_columns)]
Amounts = Annotated[dict[str, Amount], BeforeValidator(_split_pairs)]
Arms = Annotated[dict[Name, Amount], BeforeValidator(_split_arms), AfterValidator(named_weights)]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, hide_input_in_errors=True)

    def changed(self, **fields: Any) -> Self:
        return validated(type(self), self.model_dump(exclude_unset=True) | fields)

    def only(self, group: type[Model]) -> Model:
        """Those of these settings that belong to a group."""
        return validated(group, self.model_dump(include=set(group.model_fields), exclude_unset=True))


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
