"""State that a release has stored opens whole, and goes on as it would have. The fixtures are never rewritten."""

import base64
import json
import shutil
from contextlib import closing
from pathlib import Path

import psycopg
import pyarrow.parquet
import pytest
from kafka import KafkaProducer

from streambal import Assigner, Balancer, analyze
from tests.broker import Topics
from tests.kafka.test_topics import consume, encoded
from tests.running import COLUMNS, arms_of, read_csv, run_file
from tests.service import arms_for, service

FIXTURES = Path(__file__).parent / "fixtures"
DESIGNS = {
    "online": {"id": "id", "phases": [{"start": 30, "arms": "0=1,1=3"}]},
    "held": {"block": "hold", "block_method": "sample", "block_size": 25},
}


@pytest.fixture(params=["v1", "v2"])
def stored(request, tmp_path):
    return shutil.copytree(FIXTURES / request.param, tmp_path / "stored")


def next_arms(stored, name):
    return json.loads((stored / "next-arms.json").read_text())[name]


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/balancer-*")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_balancer(path):
    balancer, stored, policy = Balancer.from_bytes(path.read_bytes()), path.parent, path.stem.removeprefix("balancer-")
    rows = [[(i * 37 + j * 11) % 23 - 11 for j in range(3)] for i in range(100, 160)]
    assert "".join(map(str, balancer.assign_many(rows))) == next_arms(stored, policy)
    assert balancer.counts.sum() == 160


@pytest.mark.parametrize("name", DESIGNS)
def test_a_file_run_and_its_manifest(stored, name):
    output, earlier = stored / name / "out.csv", read_csv(stored / name / "out.csv")
    status = run_file(stored / "people.csv", output, state=stored / name / "state", **DESIGNS[name])
    assert (read_csv(output)[:60], len(read_csv(output)), status.balance.counts.sum()) == (earlier, 120, 120)
    if name == "online":  # held blocks repeat only on the same kind of processor
        assert "".join(row["arm"] for row in read_csv(output)) == next_arms(stored, name)
    assert analyze(output, "id", replays=0).effects[0].units == 120


@pytest.mark.parametrize("stored", ["v1"], indirect=True)
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_spool_of_a_parquet_output(stored, form):
    """Both runs stopped after 60 records. people.parquet has one more, a bad one, at that place."""
    run_file(stored / f"people.{form}", stored / "out.parquet", state=stored / f"spool-{form}", on_error="reject")
    found = pyarrow.parquet.read_table(stored / "out.parquet")
    assert found["id"].to_pylist() == [row["id"] for row in read_csv(stored / "people.csv")]
    assert found["arm"].to_pylist() == arms_of(stored / "people.csv")


def test_running_jobs(stored):
    with Assigner(["cpu"], preset="load", arms=["a", "b"], expire_after=1e12, state=stored / "jobs") as assigner:
        assert (assigner.lookup("7").arm, assigner.complete("007")) == ("b", True)
        assert [arm["load"]["cpu"] for arm in assigner.status()["arms"].values()] == [0, 5]


def test_a_service_and_its_log(stored):
    log, records = stored / "service" / "log.jsonl", read_csv(stored / "people.csv")
    earlier = log.read_bytes()
    with service("--columns", COLUMNS, "--state", stored / "service" / "state", "--output", log) as client:
        assert arms_for(client, records) == arms_of(stored / "people.csv")
    assert log.read_bytes().startswith(earlier) and analyze(log, "id", replays=0).effects[0].units == 120


def test_a_database(postgres):
    url, records = postgres.database(), read_csv(FIXTURES / "v2" / "people.csv")
    with psycopg.connect(url) as connection:
        connection.execute((FIXTURES / "v2" / "postgres.sql").read_text())
    design = {"seed": 1, "id": "id", "name": "stored", "strata": "city", "predictability": 0.7}
    with Assigner(COLUMNS, state=url, **design) as assigner:
        answers = assigner.assign_many(records)
    assert [answer.status for answer in answers] == ["repeat"] * 60 + ["new"] * 60
    assert [one.arm for one in answers] == [one.arm for one in Assigner(COLUMNS, **design).assign_many(records)]


def test_a_state_topic(stored, broker, client):
    topics, records = Topics(broker), read_csv(stored / "people.csv")
    topics.create(state := f"{topics.group}-{topics.input}-state", 1, **{"cleanup.policy": "compact"})
    with closing(KafkaProducer(bootstrap_servers=broker.split(","))) as producer:
        for key, value in json.loads((stored / "state-topic.json").read_text()).items():
            producer.send(state, base64.b64decode(value), key.encode())
    topics.send(encoded([*records, records[0]]))
    (status,) = consume(topics, 121, id="id")
    arms = arms_of(stored / "people.csv")
    assert [json.loads(message.value)["arm"] for message in topics.read()] == [*arms[60:], arms[0]]
    assert status.counters["repeats"] == 1
