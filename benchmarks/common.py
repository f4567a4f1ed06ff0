"""Timing, data and printing shared by the benchmarks."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

# Without this a clone would compile its source at every start, while an installed peer would not.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def timings(*contenders, repeats):
    """Seconds, with a row for each round. The contenders take turns, so that all see the same machine."""
    seconds = np.empty((repeats + 1, len(contenders)))
    for row in seconds:
        for index, run in enumerate(contenders):
            getattr(run, "prepare", lambda: None)()
            started = time.perf_counter()
            run()
            row[index] = time.perf_counter() - started
    return seconds


def best_seconds(*contenders, repeats=15):
    return timings(*contenders, repeats=repeats).min(axis=0).tolist()


def peak_megabytes(*command):
    """A command's peak resident memory, measured from a small parent, since a child starts with its parent's."""
    probe = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    probe += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    done = subprocess.run([sys.executable, "-c", probe, *map(str, command)], stdout=subprocess.PIPE, check=True)
    return int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e6


def data_file(name):
    folder = os.environ.get("STREAMBAL_TEST_DATA")
    if not folder:
        sys.exit("set STREAMBAL_TEST_DATA to the folder of real data; docs/benchmarks.md lists the files")
    return Path(folder) / name


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:,.0f}" if isinstance(cell, float) and cell >= 1000 else cell for cell in row)
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
