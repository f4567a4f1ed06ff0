import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.splitting import batches, longest_first, worst_load
from streambal import InputError, offline
from tests.running import cli, read_csv


@given(st.integers(0, 1000), st.integers(1, 7), st.integers(1, 3), st.integers(1, 3))
def test_it_lies_between_the_best_split_and_longest_first(seed, count, dim, workers):
    rows = np.random.default_rng(seed).lognormal(0, 1, (count, dim))
    result, parts = offline.split(rows, arms=workers, seed=seed), rows / rows.sum(axis=0)
    best = min(worst_load(rows, arms, workers) for arms in itertools.product(range(workers), repeat=count))
    plain = min(worst_load(rows, longest_first(s.tolist(), workers), workers) for s in (parts.max(1), parts.sum(1)))
    assert result.worst == pytest.approx(worst_load(rows, result.arms, workers))
    assert result.lower_bound - 1e-9 <= best <= result.worst + 1e-9 <= plain + 2e-9


def test_unequal_workers_get_their_shares():
    rows = np.random.default_rng(1).lognormal(0, 0.7, (300, 2))
    result = offline.split(rows, arms={"big": 3, "off": 0, "small": 1}, seed=1)
    assert result.totals / rows.sum(axis=0) == pytest.approx(np.array([[0.75] * 2, [0, 0], [0.25] * 2]), abs=0.001)


@pytest.mark.parametrize("seed", [0, 9, 10])  # the last two need swaps between workers that are not the worst
def test_real_batches_come_within_one_percent_of_the_bound(real_data, seed):
    for rows, workers in batches(real_data, seed).values():
        assert offline.split(rows, arms=workers, seed=seed).excess < 0.01


def test_odd_batches():
    assert offline.split([], arms=3).arms.tolist() == []
    assert sorted(offline.split([0, 0, 0], arms=3).arms.tolist()) == [0, 1, 2]
    assert offline.split([9, 1, 1, 1], arms=3).lower_bound == pytest.approx(2.25)
    for rows, message in (([1, -1], "row 1"), ([[1, np.nan]], "row 0, dimension 1"), (["a"], "real numbers")):
        with pytest.raises(InputError, match=message):
            offline.split(rows)


def test_the_command_reads_units_and_gives_a_new_test_the_mean(tmp_path):
    (tests := tmp_path / "tests.csv").write_text("file,took\na,3m\nb,3m\nc,2m\nd,120s\ne,2m\nf,\ng,\n")
    done = cli("split", tests, "--columns", "took", "--durations", "took", "--arms", "x,y", "-o", tmp_path / "out.csv")
    shards = {row["file"]: row["arm"] for row in read_csv(tmp_path / "out.csv")}
    assert shards["a"] == shards["b"] != shards["c"] == shards["d"] == shards["e"] and shards["f"] != shards["g"]
    assert "missing in 2 rows" in done.stderr and "0.00% over the lower bound" in done.stderr
    assert "line 2, column 'file'" in cli("split", tests, "--columns", "file", check=False).stderr
