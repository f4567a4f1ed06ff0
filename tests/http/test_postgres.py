"""Replicas on a real PostgreSQL."""

import itertools
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import psycopg
import pytest

from streambal import Assigner, ConfigError, StateError, analyze
from tests.postgres import PASSWORD
from tests.running import COLUMNS, KILLS, cli, free_port, people, wait_until
from tests.service import arms_for, service, stop, unit


@pytest.mark.parametrize("design", [{}, {"predictability": 0.6, "strata": "city", "arms": 3}, {"preset": "load"}])
def test_two_assigners_give_one_assigners_arms(postgres, design):
    url, records = postgres.database(), people(200)
    design = {"columns": "age,income" if "preset" in design else COLUMNS, "seed": 1, "id": "id"} | design
    with Assigner(state=url, **design) as one, Assigner(state=url, **design) as other, Assigner(**design) as alone:
        for record, asked in zip(records + records[:50], itertools.cycle([one, one, other])):
            assert asked.assign(record) == alone.assign(record)
            if "preset" in design and record["age"] % 2:
                assert one.complete(record["id"]) == alone.complete(record["id"])
        assert one.status() == other.status() == alone.status()
        assert one.forget("000007") and other.lookup("000007") is None


def test_names_and_ids_stay_text(postgres):
    url, ids = postgres.database(), ["'; DROP TABLE streambal_units --", "a\0b", "a", "%s,", "\\x41", "𝄞" * 1024]
    with Assigner(["x"], state=url, name="a'; --%s", id="id") as one, Assigner(["x"], state=url, name="b") as other:
        records = [{"id": unit_id, "x": 1} for unit_id in ids]
        assert {answer.status for answer in one.assign_many(records)} == {"new"}
        assert {answer.status for answer in one.assign_many(records)} == {"repeat"}
        assert not any(map(other.lookup, ids))


def test_a_folder_moves_in_whole(postgres, tmp_path):
    url, records, folders = postgres.database(), people(300), {None: tmp_path, "a": tmp_path / "experiments" / "a"}
    design = {"columns": "age,income", "preset": "load", "id": "id", "seed": 1, "expire_after": 3600}
    alone = {name: Assigner(name=name, **design) for name in folders}
    for name, folder in folders.items():
        with Assigner(name=name, state=folder, **design) as assigner:
            for one in (assigner, alone[name]):
                one.assign_many(records[:200])
                one.set_arms(3)
    assert cli("move-state", tmp_path, "--state", url).stdout.count("200 ids") == 2
    for name in folders:
        with Assigner(name=name, state=url, **design) as moved:
            assert moved.complete("000001") and alone[name].complete("000001")
            assert moved.assign_many(records) == alone[name].assign_many(records)
    with pytest.raises(StateError, match="was moved"):
        Assigner(state=tmp_path, **design)
    (tmp_path / "moved").unlink()
    assert "already has" in cli("move-state", tmp_path, "--state", url, check=False).stderr


def test_a_database_that_goes_back_in_time_is_noticed(postgres):
    url = postgres.database()
    assigner = Assigner(["x"], state=url)
    with psycopg.connect(url, autocommit=True) as connection:
        backup = connection.execute("SELECT version, checkpoint FROM streambal_experiments").fetchone()
        assigner.assign({"x": 1}, id="a")
        connection.execute("UPDATE streambal_experiments SET version = %s, checkpoint = %s", backup)
    for action in (assigner.status, lambda: assigner.assign({"x": 1}, id="b"), assigner.close):
        with pytest.raises(StateError, match="lost answers"):
            action()


def test_the_password_is_in_no_message(postgres, tmp_path):
    url = postgres.database()
    for wrong in (url.replace("tester", "other"), url + "?nonsense=1", url.replace(PASSWORD, f"a@{PASSWORD}")):
        with pytest.raises((ConfigError, StateError)) as caught:
            Assigner(["x"], state=wrong)
        assert PASSWORD not in str(caught.value)
    (tmp_path / "in.csv").write_text("x\n1\n")
    for command in (["run", "in.csv", "--columns", "x"], ["verify"]):
        done = cli(*command, "--state", url, check=False, cwd=tmp_path)
        assert done.returncode == 2 and PASSWORD not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_a_service_that_starts_without_its_database_waits_for_it(postgres):
    url = postgres.database()
    postgres.crash()
    with ExitStack() as stack:
        try:
            client = stack.enter_context(service("--columns", COLUMNS, "--state", url))
            assert client.post("/v1/assign", json=unit(people(1)[0])).status_code == 503
        finally:
            postgres.start()
        wait_until(lambda: client.get("/ready").status_code == 200)
        assert len(arms_for(client, people(5))) == 5


def test_two_replicas_keep_one_balance_through_kills_and_a_database_crash(postgres, tmp_path):
    url, records, ports = postgres.database(), people(100_000), [free_port(), free_port()]
    numbers, acknowledged, statuses, done = itertools.count(), {}, set(), threading.Event()

    def replica(k):
        flags = "--columns", COLUMNS, "--seed", 1, "--state", url, "--output", tmp_path / f"{k}.jsonl"
        return stack.enter_context(service(*flags, port=ports[k], stderr=errors))

    def keep_asking(seed):
        random = np.random.default_rng(seed)
        with httpx.Client(timeout=60) as client:
            while not done.is_set():
                record = records[next(numbers) // 2]  # two callers race for each id
                while True:
                    try:
                        reply = client.post(f"http://127.0.0.1:{random.choice(ports)}/v1/assign", json=unit(record))
                        statuses.add(reply.status_code)
                        if reply.status_code == 200:
                            break
                    except httpx.TransportError:
                        pass
                    time.sleep(0.02)
                assert acknowledged.setdefault(record["id"], reply.json()["arm"]) == reply.json()["arm"]
                time.sleep(0.005)

    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        errors = stack.enter_context((tmp_path / "errors").open("w"))
        replicas = [replica(0), replica(1)]
        callers = [pool.submit(keep_asking, seed) for seed in range(6)]
        try:
            for kill in range(KILLS):
                time.sleep(0.3)
                replicas[kill % 2].process.kill()
                replicas[kill % 2].process.wait()
                replicas[kill % 2] = replica(kill % 2)
            postgres.crash()
            try:
                wait_until(lambda: 503 in statuses and replicas[0].get("/ready").status_code == 503)
            finally:
                postgres.start()
            so_far = len(acknowledged)
            wait_until(lambda: len(acknowledged) > so_far + 50 and all(r.get("/ready").is_success for r in replicas))
        finally:
            done.set()
        for caller in callers:
            caller.result()
        status = replicas[1].get("/v1/status").json()
        for client in replicas:
            stop(client)
    assert statuses == {200, 503} and status["assigned"] == len(acknowledged)
    with Assigner(COLUMNS, state=url) as assigner:
        assert {key: assigner.lookup(key).arm for key in acknowledged} == acknowledged
    logs = sorted(tmp_path.glob("*.jsonl"))
    lines = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    assert {(line["id"], line["arm"]) for line in lines} == acknowledged.items()
    outcomes = [{"id": key, "y": records[int(key)]["age"] + 5 * int(arm)} for key, arm in acknowledged.items()]
    assert analyze(logs, "y", outcomes=outcomes, replays=0).effects[0].adjusted == pytest.approx(5)

    with psycopg.connect(url) as connection:
        (checkpoint,) = connection.execute("SELECT checkpoint FROM streambal_experiments").fetchone()
        # Rows lie in the order of their commits, and within one in the order of their arms.
        rows = connection.execute("SELECT convert_from(id, 'UTF8') FROM streambal_units ORDER BY xmin::text::int8")
        arrivals = [records[int(key)] for (key,) in rows]
    peaks = []
    for seed in range(20):
        (alone := Assigner(COLUMNS, seed=seed)).assign_many(arrivals)
        peaks.append(alone.status()["prefix_discrepancy"])
    print(f"{len(acknowledged)} ids: prefix discrepancy {status['prefix_discrepancy']:.1f}, alone {np.round(peaks, 1)}")
    assert status["prefix_discrepancy"] < 1.2 * max(peaks)
    assert not any(
        PASSWORD.encode() in data for data in [checkpoint, *map(type(tmp_path).read_bytes, tmp_path.iterdir())]
    )
