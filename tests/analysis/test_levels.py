"""The stated levels hold. `python -m benchmarks.analysis` runs the same simulations for longer."""

import pytest

from streambal.analysis.estimation import holm
from tests.analysis import simulations


@pytest.mark.parametrize("simulate", [simulations.varied_effects, simulations.clusters, simulations.ratio])
def test_false_positives(simulate):
    assert 0.02 < simulate(2000, replays=0)[0] <= 0.065


def test_the_p_value_keeps_its_level_with_varied_effects_at_nine_to_one():
    assert 0.01 < simulations.varied_effects(600, replays=39)[1] <= 0.065


def test_twenty_looks():
    assert simulations.twenty_looks(200) <= 0.065 < 0.15 < simulations.twenty_looks(100, planned=False)


@pytest.mark.parametrize("outcome", ["conversion", "spend", "visit"])
def test_a_thin_outcome_is_covered_and_warned_of(real_data, outcome):
    covers, warns, _ = simulations.thin_outcome(real_data / "hillstrom.csv", outcome, 600)
    assert covers >= 0.93
    assert warns < 0.05 if outcome == "visit" else warns > 0.95


def test_lost_rows_are_flagged_and_a_whole_log_is_not():
    assert simulations.flagged(20, lost=0.02) == 1
    assert simulations.flagged(100, lost=0) <= 0.02


def test_holms_correction():
    assert holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])
