"""Timing, data and printing shared by the benchmarks."""

import os
import sys
import time
from pathlib import Path

import numpy as np

STREAMBAL = [sys.executable, "-m", "streambal"]


def best_seconds(*contenders, repeats=15):
    """Each contender's best time, taking turns so that all see the same machine."""
    best = [float("inf")] * len(contenders)
    for _ in range(repeats + 1):
        for index, run in enumerate(contenders):
            started = time.perf_counter()
            run()
            best[index] = min(best[index], time.perf_counter() - started)
    return best


def unit_vectors(count, dim, seed=0):
    rows = np.random.default_rng(seed).normal(size=(count, dim))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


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
