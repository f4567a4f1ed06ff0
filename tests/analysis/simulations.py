"""Experiments run many times over, for the tests and the benchmarks. Each gives a share of its runs."""

import numpy as np
import pandas as pd

from streambal import Assigner, analyze
from tests import real
from tests.running import COLUMNS, people


def runs(count, units, arms="0,1"):
    """The same people assigned afresh, with a generator for their outcomes."""
    run = real.encoded(people(units), COLUMNS, arms=arms)
    for seed in range(count):
        run.arms = run.replay(run.design, seed)
        yield run, np.random.default_rng(seed), seed + 10**6


def rejections(effects):
    """Of no effect at 5%: by the interval, and by p where there is one."""
    found = [(effect.deciding.is_clear, (effect.p_value or 1) <= 0.05) for effect in effects]
    return np.mean(found, axis=0).tolist()


def varied_effects(count, replays):
    """At 9:1. The effects are large, and average to zero."""
    effects = np.random.default_rng(1).normal(0, 3, 400)
    return rejections(
        real.estimated(run, random.normal(size=400) + (effects - effects.mean()) * run.arms, replays, seed)
        for run, random, seed in runs(count, 400, "0=9,1=1")
    )


def clusters(count, replays):
    """The mean over pupils, in 120 schools of unequal size that differ far more than their pupils do."""

    def totals(random):
        sizes = random.integers(5, 60, 120)
        return np.column_stack([sizes * random.normal(50, 5, 120) + np.sqrt(sizes) * random.normal(0, 5, 120), sizes])

    return rejections(real.estimated(run, totals(random), replays, seed) for run, random, seed in runs(count, 120))


def ratio(count, replays):
    """Revenue over orders. The arm changes how often people order, and not what an order is worth."""

    def totals(run, random):
        orders = random.poisson(1 + 0.5 * run.arms)
        return np.column_stack([orders * random.lognormal(3, 0.5, len(orders)), orders])

    return rejections(real.estimated(run, totals(run, random), replays, seed) for run, random, seed in runs(count, 500))


def twenty_looks(count, planned=True):
    found = []
    for run, random, _ in runs(count, 1000):
        estimator = real.estimator(run, random.normal(size=1000), planned=1000 if planned else None)
        looks = ((look / 20, next(estimator.compare(np.arange(1000) < 50 * look))) for look in range(1, 21))
        found.append(any(estimator.effect(comparison, 1, part=part).deciding.is_clear for part, comparison in looks))
    return np.mean(found)


def thin_outcome(path, outcome, count):
    """2,000 of hillstrom's units at 9:1, with no effect: how often the interval covers, warns, and does either."""
    table, found = pd.read_csv(path), []
    for start in range(0, count, 50):
        units = table.sample(2000, random_state=start)
        run = real.encoded(units, real.COVARIATES[path.name], arms="0=9,1=1")
        for seed in range(start, start + 50):
            run.arms = run.replay(run.design, seed)
            effect = real.estimated(run, units[outcome])
            found.append((effect.low <= 0 <= effect.high, effect.is_thin))
    covers, warns = np.array(found).T
    return covers.mean(), warns.mean(), (covers | warns).mean()


def flagged(count, lost, **design):
    """How often a check fails on 10,000 units, when a part of one arm's rows is lost."""
    table, found = pd.DataFrame(people(10_000)), []
    for seed in range(count):
        random = np.random.default_rng(seed)
        log = Assigner(COLUMNS, seed=seed, **design).assign_table(table)
        log["y"] = np.where(random.random(len(log)) < 0.1, np.nan, random.normal(size=len(log)))
        kept = log[(log.arm == "0") | (random.random(len(log)) >= lost)]
        checks = analyze(kept, "y", columns=COLUMNS, replays=0, seed=seed + 10**6, **design).checks
        found.append(not all(check.passed for check in checks))
    return np.mean(found)
