"""A progress bar, which appears on a terminal once the work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 0.5


@contextmanager
def progress_bar(*, wanted: bool) -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields the function that redraws it, from the stage's name, the work done and the whole."""
    started, wanted = time.monotonic(), wanted and sys.stderr.isatty()
    bars: dict[str, Any] = {}

    def clear() -> None:
        while bars:
            bars.popitem()[1].close()

    def redraw(stage: str, done: int, whole: int | None) -> None:
        if wanted and time.monotonic() - started > _QUIET_SECONDS:
            if stage not in bars:
                from tqdm import tqdm

                clear()
                layout = (
                    "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left" if whole else "{desc} {n:,}"
                )
                bars[stage] = tqdm(desc=stage, initial=done, total=whole, bar_format=layout, leave=False)
            bars[stage].update(done - bars[stage].n)

    try:
        yield redraw
    finally:
        clear()
