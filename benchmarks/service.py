"""The service beside an empty endpoint of the same server, under wrk; and memory with five million ids."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import peak_megabytes, table

COLUMNS = "age,spend,country,member"
SECONDS, ROUNDS = 2, 5
# Each request has a new id. wrk builds the same bodies for both endpoints.
SCRIPT = """
local n = 0
init = function(args) run = args[1] end
request = function()
  n = n + 1
  local body = '{"id":"%s-%d","features":{"age":%d,"spend":%.2f,"country":"c%d","member":%s}}'
  body = body:format(run, (n * 7919) % 1000003, 18 + n % 60, n % 997 / 3, n % 7, tostring(n % 3 == 0))
  return wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body)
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

    @app.post("/empty")  # first in the routing table, and it does not even read the body
    async def empty():
        return Response(b"{}", media_type="application/json")

    app.state.direct = {
        "direct": lambda experiment, request: empty()
    }  # the same, on the short way that /v1/assign takes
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


def request_rates(folder):
    from tests.service import service

    (script := folder / "requests.lua").write_text(SCRIPT)
    results = []
    for flags in ([], ["--state", folder / "state"]):
        with service("--columns", COLUMNS, *flags, command=[sys.executable, "-m", "benchmarks.service"]) as client:
            for connections in (64, 1):
                paths = "/empty", "/v1/direct", "/v1/assign"
                rounds = [
                    [wrk(script, f"{client.base_url}{path}", connections) for path in paths] for _ in range(ROUNDS)
                ]
                (empty, _), (direct, _), (rate, p99) = np.median(rounds, axis=0).tolist()
                results.append(
                    ["yes" if flags else "no", connections, rate, f"{rate / empty:.0%}", f"{rate / direct:.0%}", p99]
                )
    header = ["--state", "connections", "a second", "of an empty route", "of an empty direct handler", "p99, ms"]
    table("Single assignments with new ids", header, results)


if __name__ == "__main__":
    if sys.argv[1:2] == ["serve"]:
        serve_with_empty_route()
    elif sys.argv[1:2] == ["ids"]:
        assign_five_million(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as name:
            request_rates(Path(name))
            memory = [
                peak_megabytes(sys.executable, "-m", "benchmarks.service", "ids", state)
                for state in ("", f"{name}/ids")
            ]
            table("Five million ids, peak MB", ["without state", "with state"], [memory])
