"""A running `streambal serve` or `streambal proxy`."""

import sys
from contextlib import contextmanager

import httpx

from tests.running import COLUMNS, COMMAND, background, free_port, is_listening, wait_until


@contextmanager
def service(*flags, port=None, command=COMMAND, subcommand="serve", **options):
    """Yields a client, with the server's process as `.process`."""
    port = port or free_port()
    with (
        background(*command, subcommand, "--port", port, *flags, **options) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120) as client,
    ):
        wait_until(lambda: is_listening(port) or process.poll() is not None)
        client.get("/health")
        client.process = process
        yield client


@contextmanager
def stand_in(slowness, count):
    """Yields the URLs of stand-in model servers, and their one process."""
    ports = [free_port() for _ in range(count)]
    with background(sys.executable, "-m", "benchmarks.stand_in", slowness, *ports) as process:
        wait_until(lambda: all(map(is_listening, ports)))
        yield [f"http://127.0.0.1:{port}" for port in ports], process


def unit(record):
    return {"id": record["id"], "features": {name: record[name] for name in COLUMNS.split(",")}}


def arms_for(client, records, prefix="/v1"):
    reply = client.post(f"{prefix}/assign/batch", json={"items": [unit(record) for record in records]})
    return [answer["arm"] for answer in reply.raise_for_status().json()["assignments"]]


def stop(client):
    client.process.terminate()
    assert client.process.wait(30) == 0
