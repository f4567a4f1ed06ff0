"""Flags made from the fields of `Settings`, so that a setting is named, checked and described once."""

import typing
from collections.abc import Callable
from typing import Any, TypeVar

import click

from streambal.config import Settings

F = TypeVar("F", bound=Callable[..., Any])

ARMS = "columns arms preset policy predictability randomness strata seed name id"
FEATURES = (
    "numeric boolean categorical dates durations sizes multi_select choice_separator date_order weights max_levels "
    "missing not_missing decimal where"
)
EVENTS = "assigned catch_up event eligible time time_unit max_time_jump capacity hard_capacity expire_after reuse_ids"
BLOCKS = "block block_method block_size block_effort block_wait proposals"
READING = "format encoding delimiter header skip_lines sheet"
WRITING = "output output_format arm_column on_error rejects follow"
STATE = "state next_input change_arms checkpoint_seconds checkpoint_records"
WATCHING = "metrics_port metrics_host quiet"
KAFKA = (
    "group instance_id state_topic kafka_timeout kafka_security kafka_ca_file kafka_cert_file kafka_key_file "
    "kafka_sasl_mechanism kafka_username kafka_client kafka_options schema_registry schema_registry_ca_file"
)


class _Option(click.Option):
    section = "Options"


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=34)


def setting_options(sections: dict[str, str]) -> Callable[[F], F]:
    """Add --config, and a flag for each named setting under its section's title."""

    def decorate(command: F) -> F:
        command = click.option("--config", metavar="FILE", help="A TOML file of settings; flags override it.")(command)
        for title, names in reversed(sections.items()):
            for name in reversed(names.split()):
                command = _flag(name)(command)
                command.__click_params__[-1].section = title  # type: ignore[attr-defined]
        return command

    return decorate


def _flag(name: str) -> Callable[[F], F]:
    field = Settings.model_fields[name]
    kinds = [field.annotation, *typing.get_args(field.annotation)]
    choices = [
        choice for kind in kinds if typing.get_origin(kind) is typing.Literal for choice in typing.get_args(kind)
    ]
    text = field.description or ""
    if isinstance(field.default, str | int | float) and not isinstance(field.default, bool):
        text += f" [default: {field.default}]"
    spellings = ["--" + name.replace("_", "-"), *(["-o"] if name == "output" else [])]
    if field.annotation is bool:
        return click.option(*spellings, cls=_Option, is_flag=True, default=None, help=text)
    if name != "arms" and typing.get_origin(field.annotation) in (list, dict):
        # Repeating the flag adds to the list.
        return click.option(
            *spellings,
            cls=_Option,
            multiple=True,
            metavar="LIST",
            help=text,
            callback=lambda _, __, parts: ",".join(parts) or None,
        )
    metavar = "|".join(choices) or ("N" if int in kinds or (float in kinds and name != "arms") else "TEXT")
    return click.option(*spellings, cls=_Option, metavar=metavar, help=text)
