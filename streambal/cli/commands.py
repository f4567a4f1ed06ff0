"""The commands and their flags."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from streambal.cli import options
from streambal.cli.options import SectionedCommand, setting_options
from streambal.cli.progress import progress_bar
from streambal.cli.session import announce_compiling, collector_paused, reporting_errors
from streambal.config import FileSettings, ProxySettings, ServiceSettings, Settings, load_settings, validated
from streambal.errors import ConfigError

_DESIGN = {"Arms": options.ARMS, "Features": options.FEATURES}
_RECORDED_RUN = _DESIGN | {"Reading the run": f"arm_column event block block_method block_size {options.READING}"}


@click.command(cls=SectionedCommand)
@click.argument("input", required=False)
@setting_options(
    {
        "Arms": options.ARMS,
        "Output": options.WRITING,
        "Features": options.FEATURES,
        "Reading files": options.READING,
        "Resuming": options.STATE,
        "Watching": options.WATCHING,
        "Blocks": options.BLOCKS,
        "Jobs and changes": options.EVENTS,
        "Kafka": options.KAFKA,
    }
)
def run(config: str | None, **flags: Any) -> None:
    """Give each record of a file, a pipe or a Kafka topic an arm.

    INPUT is a file (CSV, TSV, JSON Lines, JSON, Parquet, .npy, .xlsx, Stata, SPSS, SAS, aligned or gzipped
    text), - for standard input, or kafka://HOST:PORT/TOPIC. Each record goes out unchanged and in order,
    with its arm added.

    \b
      streambal run users.csv --columns age,country --arms control=9,treatment=1 -o assigned.csv
      streambal run jobs.jsonl --columns cpu,memory --preset load --arms 8
    """
    with reporting_errors():
        settings = load_settings(flags, config)
        if settings.input is None:
            raise ConfigError("name the INPUT: a file, - for standard input, or kafka://HOST:PORT/TOPIC")
        with collector_paused():
            from streambal.cli.running import run_to_end

        announce_compiling()
        run_to_end(settings)


_SERVICE = {
    "Server": "port host state change_arms output",
    **_DESIGN,
    "Jobs and changes": "capacity hard_capacity expire_after reuse_ids catch_up",
    "Shadow blocks": options.BLOCKS,
}


@click.command(cls=SectionedCommand)
@setting_options(_SERVICE)
def serve(config: str | None, **flags: Any) -> None:
    """Answer over HTTP: POST /v1/assign {"id": …, "features": {…}}.

    The API is described at /docs, metrics are at /metrics, and / is a live page. --output keeps the
    assignments as JSON Lines, for `analyze`. --config may hold many experiments, as [experiments.NAME]
    tables, and SIGHUP reloads it. With --state postgresql://…, replicas share one balance.

    \b
      streambal serve --columns age,country --arms control=1,treatment=1 --state ab-state
    """
    with reporting_errors():
        settings = load_settings(flags, config)
        from streambal.engine.connectors import connect

        announce_compiling()
        connect("http", "serve", settings, lambda: load_settings(flags, config).only(ServiceSettings))


@click.command(cls=SectionedCommand)
@setting_options({"Server": "port host", "Workers": "workers cache_tokens health_path worker_timeout"})
def proxy(config: str | None, **flags: Any) -> None:
    """Stand in front of OpenAI-compatible model servers, and send each request where it will wait least.

    SIGHUP reloads the workers from --config, and SIGTERM lets streams finish. Metrics are at /metrics.

    \b
      streambal proxy --port 8000 --workers http://10.0.0.1:8000,http://10.0.0.2:8000
    """
    with reporting_errors():
        from streambal.engine.connectors import connect

        connect(
            "proxy", "serve", load_settings(flags, config), lambda: load_settings(flags, config).only(ProxySettings)
        )


_SPLIT = {
    "Workers": "columns arms seed",
    "Output": "output output_format arm_column quiet",
    "Values": "numeric durations sizes missing decimal where",
    "Reading files": options.READING,
}


@click.command(cls=SectionedCommand)
@click.argument("input")
@setting_options(_SPLIT)
def split(config: str | None, **flags: Any) -> None:
    """Divide a known batch over workers, so that the most loaded one has as little as can be found.

    --columns are each item's demands. The same file always gives the same split.

    \b
      streambal split tests.csv --columns seconds --arms 8 -o shards.csv
    """
    with reporting_errors():
        settings = load_settings(flags, config)
        from streambal.cli.summary import split_summary
        from streambal.engine.connectors import open_source, scheme_of
        from streambal.engine.splitting import split_source

        unused = settings.model_fields_set & set(FileSettings.model_fields) - {*flags, "preset", "id"}
        if unused:
            raise ConfigError(f"{min(unused)}: a split does not use this setting")
        if scheme_of(settings.input) != "file" or scheme_of(settings.output) != "file":
            raise ConfigError("a split needs its whole batch, so its input and its output are files")
        announce_compiling()
        source = open_source(settings.changed(preset="load", id=None))
        result = split_source(source)
        if not settings.quiet:
            click.echo(split_summary(result, source.settings), err=True)


@click.command(cls=SectionedCommand)
@click.argument("logs", nargs=-1, required=True)
@setting_options(_SERVICE)
def rebuild(logs: tuple[str, ...], config: str | None, **flags: Any) -> None:
    """Give a service's restored or new state the ids that are in its logs.

    LOGS are all of one experiment's, rotated ones too. Stop the service, and give the settings that it runs with.
    """
    with reporting_errors():
        settings = load_settings(flags, config)
        from streambal.engine.connectors import connect

        announce_compiling()
        click.echo(f"The state now has {connect('http', 'rebuild', settings, logs):,} units.")


@click.command(cls=SectionedCommand)
@click.argument("folder")
@setting_options({"Where to": "state"})
def move_state(folder: str, config: str | None, **flags: Any) -> None:
    """Move a stopped service's state folder, with all its experiments, into PostgreSQL."""
    with reporting_errors():
        from streambal.engine.state import moving

        for moved, ids in moving.move_state(Path(folder), load_settings(flags, config).state).items():
            click.echo(f"Moved {moved}, with {ids:,} ids.")


@click.command(cls=SectionedCommand)
@click.argument("input", required=False)
@setting_options({"The run": "state output", "Kafka": options.KAFKA})
def verify(config: str | None, **flags: Any) -> None:
    """Replay a run from its state, and confirm every recorded arm.

    The state says where the input and the output are; give them only if they have moved. For Kafka, give
    the input's URL and --group. It exits with 1 at the first arm that differs.
    """
    with reporting_errors():
        settings = load_settings(flags, config)
        from streambal.engine import verify as replaying
        from streambal.engine.connectors import open_replay

        announce_compiling()
        recordings = open_replay(settings)
        click.echo(f"Confirmed {sum(map(replaying.verify, recordings)):,} arms.")


def _recorded_settings(paths: Sequence[str], config: str | None, flags: dict[str, Any]) -> Settings:
    from streambal.analysis.sources import manifest_settings

    return load_settings(flags, config, manifest_settings(paths))


@click.command(cls=SectionedCommand)
@click.argument("assignments", nargs=-1, required=True)
@click.option(
    "--outcome",
    required=True,
    multiple=True,
    metavar="COLUMN",
    help="A column to compare between arms, or a ratio as revenue/orders. Repeat it for more.",
)
@click.option("--outcomes", metavar="FILE", help="A file that has the outcomes, joined by --id.")
@click.option("--aggregate", metavar="sum|mean|max|last", help="How a unit's rows combine, where it has several.")
@click.option("--absent", metavar="N|missing", help="The outcome of a unit that has no row, such as 0.")
@click.option("--cap", type=float, metavar="Q", help="Cap each outcome at this quantile, such as 0.99.")
@click.option("--by", multiple=True, metavar="COLUMN", help="Also estimate within the segments of this column.")
@click.option("--planned", type=int, metavar="N", help="The units planned; the intervals then hold at every look.")
@click.option(
    "--control", metavar="ARM", help="The arm that others are compared with. [default: control, or the first]"
)
@click.option("--level", default=0.95, show_default=True, help="Coverage of the intervals.")
@click.option("--replays", default=999, show_default=True, help="Replays of the design in the randomisation test.")
@click.option("--html", metavar="FILE", help="Also write a results page.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@setting_options(_RECORDED_RUN)
def analyze(
    assignments: tuple[str, ...], outcomes: str | None, as_json: bool, config: str | None, **flags: Any
) -> None:
    """Estimate each arm's effect, using the balance that the design gained.

    ASSIGNMENTS are a run's outputs or logs. The design is read from the manifest beside them; without one, give
    the run's own --columns, --arms and --policy. --seed here seeds only the randomisation test.
    """
    with reporting_errors():
        from streambal.analysis.effects import Question, answer

        question = validated(Question, {name: flags.pop(name) for name in Question.model_fields})
        settings = _recorded_settings(assignments, config, flags)
        announce_compiling()
        with progress_bar(wanted=True) as progress:
            result = answer(question, settings, assignments, outcomes, progress)
        click.echo(json.dumps(result.as_json(), indent=1) if as_json else str(result))


@click.command(cls=SectionedCommand)
@click.argument("assignments")
@click.option(
    "--output", "-o", "page", default="report.html", show_default=True, metavar="FILE", help="The page to write."
)
@click.option("--compare", is_flag=True, help="Also run every policy on these records. The file then needs no arms.")
@setting_options(_RECORDED_RUN)
def report(assignments: str, page: str, compare: bool, config: str | None, **flags: Any) -> None:
    """Write one self-contained HTML page on a run's balance.

    ASSIGNMENTS is a run's output. Its design is read from the manifest beside it, or from the flags.
    """
    with reporting_errors():
        settings = _recorded_settings([assignments], config, flags)
        if Path(page).exists() and Path(page).samefile(assignments):
            raise ConfigError(f"output: {page} is the input, which would be overwritten")
        from streambal.monitor.report import render_report

        announce_compiling()
        Path(page).write_text(render_report(assignments, settings, compare=compare), encoding="utf-8")
        click.echo(f"Wrote {page}.", err=True)
