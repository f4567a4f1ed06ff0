"""What every command does around its work: logging, errors, signals, and the notice on a first run."""

import gc
import logging
import os
import signal
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from streambal.errors import ConfigError, StreambalError

_log = logging.getLogger("streambal")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Exit with 2 for wrong settings, and 1 for anything else that the user can put right."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    _log.handlers, _log.propagate = [handler], False
    _log.setLevel(logging.INFO)
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        click.echo("error: the output was closed before the input ended", err=True)
        sys.exit(128 + 13)  # as if by SIGPIPE
    except (StreambalError, OSError, sqlite3.Error) as error:
        message = str(error)
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        elif isinstance(error, sqlite3.Error):
            message = f"the state could not be used: {error}"
        click.echo(f"error: {message}", err=True)
        sys.exit(2 if isinstance(error, ConfigError) else 1)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For imports, which make many lasting objects and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def announce_compiling() -> None:
    from streambal.jit import around_compiles

    around_compiles(lambda: _log.info("Compiling kernels for this machine; later runs start at once."))


def stop_on_signal(stop: Callable[[], None]) -> None:
    """The first SIGTERM or Ctrl-C drains. The second acts as it usually would."""

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
