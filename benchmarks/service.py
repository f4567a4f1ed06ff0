"""The service under wrk: beside an empty handler, on PostgreSQL, and with 200 experiments; and its memory."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.common import peak_megabytes, table
from tests import postgres
from tests.service import service

COLUMNS = "age,spend,country,member"
SECONDS, ROUNDS = 1, 5
# Each request has a new id. wrk builds the same bodies for both endpoints.
SCRIPT = """
local n = 0
init = function(args) run = args[1] end
request = function()
  n = n + 1
  local body = '{"id":"%s-%d","features":{"age":%d,"spend":%.2f,"country":"c%d","member":%s}}'
  body = body:format(run, (n * 7919) % 1000003, 18 + n % 60, n % 997 / 3, n % 7, tostring(n % 3 == 0))
  return wrk.format("POST", (wrk.path:gsub("eN", "e" .. n % 200)), {["Content-Type"] = "application/json"}, body)
end
done = function(summary, latency)
  local rate = summary.requests / summary.duration * 1e6
  io.write(("\\n[%f, %f, %d]"):format(rate, latency:percentile(99) / 1e3, summary.errors.status))
end
"""


def serve_with_empty_route():
    from fastapi import FastAPI, Response

    from streambal.config import load_settings
    from streambal.engine.connectors import connect

    app = FastAPI()

    async def empty(experiment, request):  # it skips the router, as /v1/assign does, and does not even read the body
        return Response(b"{}", media_type="application/json")

    app.state.direct = {"direct": empty}
    flags = dict(zip((flag.lstrip("-") for flag in sys.argv[2::2]), sys.argv[3::2], strict=True))
    settings = load_settings(flags)
    connect("http", "serve", settings, lambda: settings, app)


def assign_five_million(state):
    from streambal import Assigner

    with Assigner(["x"], id="id", state=state or None) as assigner:
        for start in range(0, 5_000_000, 10_000):
            assigner.assign_many(
                {"id": f"user-{number * 2654435761 % 2**32:032x}", "x": number % 100}
                for number in range(start, start + 10_000)
            )
        assert assigner.status()["assigned"] == 5_000_000


def wrk(script, url, connections):
    command = ["wrk", "-t1", f"-c{connections}", f"-d{SECONDS}s", "-s", script, url, "--", str(time.monotonic_ns())]
    rate, p99, errors = json.loads(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    )
    assert errors == 0
    return rate, p99


def in_turn(folder, urls, connections):
    """The median rate and p99 of each."""
    (script := folder / f"{time.monotonic_ns()}.lua").write_text(SCRIPT)
    return np.median([[wrk(script, url, connections) for url in urls] for _ in range(ROUNDS)], axis=0).tolist()


def request_rates(folder):
    results = []
    for flags in ([], ["--state", folder / "state"]):
        with service("--columns", COLUMNS, *flags, command=[sys.executable, "-m", "benchmarks.service"]) as client:
            for connections in (64, 1):
                urls = [f"{client.base_url}/v1/{action}" for action in ("direct", "assign")]
                (direct, _), (rate, p99) = in_turn(folder, urls, connections)
                results.append(["yes" if flags else "no", connections, rate, f"{rate / direct:.0%}", p99])
    table("New ids", ["--state", "connections", "a second", "of an empty handler", "p99, ms"], results)


def database(folder):
    with (
        postgres.server(Path(shutil.which("initdb", path=postgres.PATH)).resolve().parent) as server,
        ExitStack() as stack,
    ):
        states, results = [folder / "alone", *[server.database()] * 2], []
        clients = [stack.enter_context(service("--columns", COLUMNS, "--state", state)) for state in states]
        urls = [f"{client.base_url}/v1/assign" for client in clients]
        for connections in (64, 1):
            figures = in_turn(folder, urls[:2], connections)
            results += [[name, connections, *one] for name, one in zip(("folder", "PostgreSQL"), figures, strict=True)]
        with ThreadPoolExecutor() as pool:
            rates, tails = zip(*pool.map(lambda url: in_turn(folder, [url], 32)[0], urls[1:]), strict=True)
        results.append(["PostgreSQL, two replicas", 64, sum(rates), max(tails)])
    table("Stores", ["state", "connections", "a second", "p99, ms"], results)


def many_experiments(folder):
    with ExitStack() as stack:
        clients, results = [], []
        for count in (1, 200):
            tables = "".join(f'[experiments.e{k}]\ncolumns = "{COLUMNS}"\n' for k in range(count))
            (settings := folder / f"{count}.toml").write_text(f'state = "{folder}/state{count}"\n{tables}')
            clients.append(stack.enter_context(service("--config", settings)))
        one, many = (f"{client.base_url}/v1/experiments/" for client in clients)
        for connections in (1, 64):
            rates = [
                rate
                for rate, _ in in_turn(folder, [one + "e0/assign", many + "e0/assign", many + "eN/assign"], connections)
            ]
            results.append([connections, *rates])
        memory = Path(f"/proc/{clients[1].process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
    header = ["connections", "one experiment", "one of 200", "spread over 200"]
    table(f"Requests a second, with state; 200 experiments peak at {int(memory) / 1000:.0f} MB", header, results)


def ids_in_memory(folder):
    command = [sys.executable, "-m", "benchmarks.service", "ids"]
    memory = [peak_megabytes(*command, state) for state in ("", folder / "ids")]
    table("Five million ids, peak MB", ["without state", "with state"], [memory])


if __name__ == "__main__":
    if sys.argv[1:2] == ["serve"]:
        serve_with_empty_route()
    elif sys.argv[1:2] == ["ids"]:
        assign_five_million(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as name:
            for part in sys.argv[1:] or ("request_rates", "database", "many_experiments", "ids_in_memory"):
                globals()[part](Path(name))
