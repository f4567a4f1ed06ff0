"""The arms that release 8db98d3 gave, for each policy, preset and connector. The recording is never rewritten."""

import json
from pathlib import Path

import pytest

from streambal import Assigner
from tests.broker import Topics
from tests.kafka.test_topics import consume, encoded
from tests.running import arms_of, people, write_csv
from tests.service import service

RECORDED = Path(__file__).parent / "fixtures" / "released-arms.json"
POLICIES = ["walk", "stationary", "greedy", "triple", "random"]
COLUMNS = {"experiment": "age,income,city,member", "load": "age,income", "raw": "age,member"}
ARMS = {"even": "0,1", "uneven": "0=1,1=2,2=7"}
RECORDS = [*people(280), *people(20)]  # the last twenty return


def design(policy, preset, arms):
    return {"columns": COLUMNS[preset], "policy": policy, "preset": preset, "arms": ARMS[arms], "seed": 7, "id": "id"}


def by_file(settings, folder):
    return arms_of(write_csv(folder / "in.csv", RECORDS), **settings)


def by_single_calls(settings, folder):
    with Assigner(**settings) as assigner:
        return [assigner.assign(record).arm for record in RECORDS]


def by_one_call(settings, folder):
    with Assigner(**settings) as assigner:
        return [answer.arm for answer in assigner.assign_many(RECORDS)]


def recorded(*key):
    return list(json.loads(RECORDED.read_text())["/".join(key)])


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("preset", COLUMNS)
@pytest.mark.parametrize("arms", ARMS)
@pytest.mark.parametrize("door", [by_file, by_single_calls, by_one_call])
def test_files_and_python(tmp_path, policy, preset, arms, door):
    assert door(design(policy, preset, arms), tmp_path) == recorded(policy, preset, arms)


EACH_ONCE = list(zip(POLICIES, ["experiment", "raw", "load", "experiment", "raw"], [*ARMS] * 3, strict=False))


@pytest.mark.parametrize("key", EACH_ONCE, ids="/".join)
def test_http(key):
    flags = [part for name, value in design(*key).items() for part in (f"--{name}", value)]
    with service(*flags) as client:
        arms = [client.post("/v1/assign", json={"features": record}).json()["arm"] for record in RECORDS]
    assert arms == recorded(*key)


@pytest.mark.parametrize("key", EACH_ONCE, ids="/".join)
def test_kafka(broker, key):
    topics = Topics(broker)
    topics.send(encoded(RECORDS))
    consume(topics, len(RECORDS), **design(*key))
    assert [json.loads(message.value)["arm"] for message in topics.read()] == recorded(*key)
