"""The analysis: bias, coverage, false positives, the checks, and its cost on a million units."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import data_file, peak_megabytes, table
from tests import real
from tests.analysis import simulations
from tests.running import COMMAND, run_file

RUNS, EFFECT, SMALL_EFFECT = 2000, 30, 12


def planted():
    path, results = data_file("actg175.csv"), []
    for arms in ("control=1,treatment=1", "control=9,treatment=1"):
        trials = real.planted_trials(path, arms, EFFECT, RUNS)
        biases = [f"{trials[name].mean() - EFFECT:+.2f} ± {trials[name].sem():.2f}" for name in ("ipw", "adjusted")]
        covered = ((trials.low <= EFFECT) & (trials.high >= EFFECT)).mean()
        small = real.planted_trials(path, arms, SMALL_EFFECT, RUNS // 2, replays=99)
        results.append(
            [arms, *biases, f"{covered:.1%}", f"{(small.low > 0).mean():.1%}", f"{(small.p_value <= 0.05).mean():.1%}"]
        )
    table("actg175", ["arms", "bias, ipw", "bias, adjusted", "covers", "power, interval", "power, p"], results)


def levels():
    kinds = simulations.varied_effects, simulations.clusters, simulations.ratio
    rows = [[kind.__name__, *(f"{share:.1%}" for share in kind(RUNS, replays=39))] for kind in kinds]
    rows.append(["twenty looks, planned", f"{simulations.twenty_looks(RUNS):.1%}", ""])
    table("False positives at 5%", ["case", "by the interval", "by p"], rows)
    rows = [
        [outcome, *(f"{share:.1%}" for share in simulations.thin_outcome(data_file("hillstrom.csv"), outcome, RUNS))]
        for outcome in ("conversion", "spend", "visit")
    ]
    table("hillstrom, 2,000 units at 9:1", ["outcome", "covers", "warns", "either"], rows)
    flagged = [f"{simulations.flagged(runs, lost):.1%}" for runs, lost in ((200, 0.02), (1000, 0))]
    table("A check fails, on 10,000 units", ["2% of one arm lost", "a whole log"], [flagged])


def cost(folder):
    rows = []
    for units in (100_000, 1_000_000):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(units, 11)).round(3)).add_prefix("x")
        frame.insert(0, "id", [f"user-{number:09}" for number in range(units)])
        frame.drop(columns="x10").to_csv(folder / "in.csv", index=False)
        frame[["id", "x10"]].to_csv(folder / "outcomes.csv", index=False)
        run_file(folder / "in.csv", folder / "out.csv", columns="x0..9", id="id")
        flags, started = ["--outcomes", folder / "outcomes.csv", "--outcome", "x10"], time.perf_counter()
        memory = peak_megabytes(*COMMAND, "analyze", folder / "out.csv", *flags, "--html", folder / "page.html")
        rows.append([units, time.perf_counter() - started, memory])
    table("Ten covariates, 999 replays and the page", ["units", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        cost(Path(name))
    planted()
    levels()
