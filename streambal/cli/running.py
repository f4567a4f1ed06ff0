"""`streambal run`: the engine, with metrics, a progress bar and a summary around it."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from streambal.cli.session import stop_on_signal
from streambal.cli.summary import summary
from streambal.config import Settings
from streambal.engine.connectors import open_source
from streambal.engine.loop import Engine
from streambal.engine.running.protocols import Source

_QUIET_SECONDS = 0.5


def run_to_end(settings: Settings) -> None:
    engines: list[Engine] = []
    logging.getLogger("streambal.reading").disabled = settings.quiet
    with ExitStack() as stack:
        # The port opens first, because a source can wait a long time for a header or a broker.
        if settings.metrics_port is not None:
            from streambal.monitor.server import serving_metrics

            stack.enter_context(serving_metrics(settings, lambda: engines[0].statuses() if engines else []))
        stop_on_signal(lambda: engines[0].stopping.set() if engines else sys.exit(0))
        source = open_source(settings)
        engines.append(Engine(source))
        statuses = engines[0].run(stack.enter_context(_progress_bar(source, settings)))
    for status in [] if settings.quiet else statuses:
        title = f"\nPartition {status.partition}\n" if len(statuses) > 1 else ""
        click.echo(title + summary(status, source.settings), err=True)


@contextmanager
def _progress_bar(source: Source, settings: Settings) -> Iterator[Callable[[], None]]:
    """Yields the function that redraws it. It appears on a terminal, once a run has proved long."""
    started = time.monotonic()
    bars: list[Any] = []
    wanted = sys.stderr.isatty() and not settings.quiet and (settings.output or not sys.stdout.isatty())

    def redraw() -> None:
        if wanted and time.monotonic() - started > _QUIET_SECONDS and (progress := source.progress()):
            if not bars:
                from tqdm import tqdm

                layout = "{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
                bars.append(tqdm(initial=progress[0], total=progress[1], bar_format=layout, leave=False))
            bars[0].update(progress[0] - bars[0].n)

    try:
        yield redraw
    finally:
        for bar in bars:
            bar.close()
