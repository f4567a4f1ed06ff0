import numpy as np
import pytest

from benchmarks.trial_rules import tuned_linear
from streambal import Balancer, offline
from tests import real
from tests.streams import prefix_discrepancy


@pytest.mark.parametrize(("name", "seeds"), [("actg175.csv", 61), ("hillstrom.csv", 3)])
def test_the_default_steers_harder_than_bwd_and_is_far_better_balanced(real_data, tmp_path, name, seeds):
    rows = real.z_scores(real_data / name)
    arms = [
        real.run_arms(real_data / name, tmp_path, columns=real.COVARIATES[name], seed=seed) for seed in range(seeds)
    ]
    assert 2.5 * np.median([prefix_discrepancy(rows, found) for found in arms]) <= min(
        real.bwd_discrepancies(rows, range(seeds)).values()
    )


@pytest.mark.parametrize(("name", "seeds", "ratio"), [("actg175.csv", 101, 1.3), ("hillstrom.csv", 11, 1.6)])
@pytest.mark.parametrize("setting", [0.55, 0.6])
def test_barrier_beats_the_linear_rule_at_equal_predictability(real_data, name, seeds, ratio, setting):
    run, rows = real.encoded(real_data / name, predictability=setting), real.z_scores(real_data / name)
    ours = [real.replayed(run, seed) for seed in range(seeds)]
    peers = tuned_linear(run.vectors[:], np.mean([guessed for _, guessed in ours]), range(seeds))
    barrier, linear = (np.median([prefix_discrepancy(rows, arms) for arms, _ in runs]) for runs in (ours, peers))
    assert ratio * barrier <= linear


@pytest.mark.parametrize("name", real.TRACES)
def test_load_is_ten_times_better_balanced_than_round_robins(real_data, tmp_path, name):
    demands, _, _ = real.jobs(real_data / name)
    demands.to_csv(tmp_path / "in.csv", index=False)
    arms = [
        real.run_arms(tmp_path / "in.csv", tmp_path, columns=list(demands), preset="load", arms=8, seed=seed)
        for seed in range(3)
    ]
    assert 10 * np.median([real.cumulative_gap(demands, found, 8) for found in arms]) <= real.cumulative_gap(
        demands, np.arange(len(demands)) % 8, 8
    )


@pytest.mark.parametrize("name", ["actg175.csv", "hillstrom.csv"])
def test_refine_beats_greedy(real_data, name):
    rows = real.z_scores(real_data / name)
    greedy = np.mean(
        [
            2 * prefix_discrepancy(rows, Balancer(rows.shape[1], policy="greedy", seed=seed).assign_many(rows))
            for seed in range(3)
        ]
    )
    assert 1.3 * np.mean([offline.refine(rows, seed=seed).prefix_discrepancy for seed in range(3)]) <= greedy


@pytest.mark.parametrize("arms", ["control=1,treatment=1", "control=9,treatment=1"])
def test_a_planted_effect_is_estimated_without_bias_and_covered(real_data, arms):
    trials = real.planted_trials(real_data / "actg175.csv", arms, effect=30, runs=2000)
    for estimate in (trials.ipw, trials.adjusted):
        assert abs(estimate.mean() - 30) < 3 * estimate.sem()
    assert ((trials.low <= 30) & (trials.high >= 30)).mean() >= 0.935
    if arms == "control=1,treatment=1":
        assert trials.plain.var() <= 0.70 * real.coin_variance(real_data / "actg175.csv")
