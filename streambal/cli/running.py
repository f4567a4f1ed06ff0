"""`streambal run`: the engine, with metrics, a progress bar and a summary around it."""

import logging
import sys
from contextlib import ExitStack

import click

from streambal.cli.progress import progress_bar
from streambal.cli.session import stop_on_signal
from streambal.cli.summary import summary
from streambal.config import Settings
from streambal.engine.connectors import open_source
from streambal.engine.loop import Engine
from streambal.engine.status import Health


def run_to_end(settings: Settings) -> None:
    engines: list[Engine] = []
    logging.getLogger("streambal.reading").disabled = settings.quiet
    with ExitStack() as stack:
        # The port opens first, because a source can wait a long time for a header or a broker.
        if settings.metrics_port is not None:
            from streambal.monitor.server import serving_metrics

            stack.enter_context(
                serving_metrics(
                    settings,
                    lambda: engines[0].statuses() if engines else [],
                    lambda: engines[0].health() if engines else Health(is_ready=False),
                )
            )
        stop_on_signal(lambda: engines[0].stopping.set() if engines else sys.exit(0))
        source = open_source(settings)
        engines.append(Engine(source))
        redraw = stack.enter_context(
            progress_bar(wanted=not settings.quiet and bool(settings.output or not sys.stdout.isatty()))
        )
        statuses = engines[0].run(lambda: redraw("Assigning", *done) if (done := source.progress()) else None)
    for status in [] if settings.quiet else statuses:
        title = f"\nPartition {status.partition}\n" if len(statuses) > 1 else ""
        click.echo(title + summary(status, source.settings), err=True)
