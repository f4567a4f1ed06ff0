"""The table of ids against a dict, whatever has or has not been written yet."""

import json
import shutil
import sqlite3
import time
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambal import Assigner
from streambal.engine.records.batch import Assignment
from streambal.engine.state import tables
from streambal.engine.state.id_arrays import json_array
from streambal.engine.state.store import FolderStore
from streambal.engine.state.tables import SqliteTables, Unit

IDS = st.lists(st.integers(0, 40).map(str), min_size=1, max_size=8, unique=True)
STEPS = st.tuples(st.sampled_from(["add", "add", "put", "delete", "flush"]), IDS, st.sampled_from("ab"))


@given(steps=st.lists(STEPS, max_size=30))
def test_it_finds_what_a_dict_would(monkeypatch, steps):
    for name, value in {"_LARGE_BATCH": 3, "_MOST_UNWRITTEN_NEW": 9, "_SCANNED_FOR_EACH": 2}.items():
        monkeypatch.setattr(tables, name, value)
    known = {}
    with closing(SqliteTables()) as found:
        for action, ids, arm in steps:
            assert found.find(ids) == {one: known[one] for one in ids if one in known}
            if action == "add":
                found.add(new := [one for one in ids if one not in known], Assignment(arm, 0.5, 0))
                known |= {one: Unit(one, arm, 0.5, 0) for one in new}
            elif action == "put":
                one = ids[0]
                assert found.get(one) == known.get(one)
                known[one] = Unit(one, arm, None, 1, job="{}")
                found.put_one(known[one])
            elif action == "delete":
                found.delete(ids[0])
                known.pop(ids[0], None)
            else:
                found.flush()
        assert {row[0]: Unit(*row) for row in found.units_after("", 100)} == known


@given(st.text(max_size=12), st.text(max_size=12), st.lists(st.text(), max_size=3))
def test_a_json_array_holds_exactly_its_ids(start, middle, odd):
    ids = [f"{start}{number % 3}{middle}{number * 7919 % 1009}" for number in range(1009)] + odd
    array = json_array(ids)
    assert sorted(json.loads(array)) == sorted(ids) if array else "\\u0000" in json.dumps(ids)


def test_a_large_batch_is_committed_before_it_is_answered(tmp_path, monkeypatch):
    insert = SqliteTables.insert
    monkeypatch.setattr(SqliteTables, "insert", lambda *arguments: time.sleep(0.3) or insert(*arguments))
    with Assigner(["x"], id="id", state=tmp_path / "state") as assigner:
        assigner.assign_many({"id": number, "x": 1} for number in range(3000))
        shutil.copytree(tmp_path / "state", tmp_path / "as a kill leaves it")
    with Assigner(["x"], id="id", state=tmp_path / "as a kill leaves it") as resumed:
        assert resumed.status()["assigned"] == 3000 and resumed.lookup(2999)


def test_ids_that_fail_to_be_written_take_their_checkpoint_with_them(tmp_path, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with closing(FolderStore(tmp_path)) as store:
        store.commit(b"before", None)
        monkeypatch.setattr(SqliteTables, "insert", fail)
        store.tables.add(list(map(str, range(3000))), Assignment("a"))
        store.commit(b"after", None)
        with pytest.raises(sqlite3.OperationalError):
            store.settle()
    with closing(FolderStore(tmp_path)) as store:
        assert store.load() == b"before"
