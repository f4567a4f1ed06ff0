"""The proxy beside HAProxy, live on loopback, before eight stand-in servers.

python -m benchmarks.proxy [SECONDS [PATH OF vllm-router]]
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import numpy as np
import uvloop

from benchmarks.common import table
from benchmarks.routing import half_of
from tests.running import COMMAND, background, free_port, is_listening, wait_until

WORKERS, LOAD, WARM_UP_SECONDS = 8, 0.85, 15
HAPROXY = """
defaults
    mode http
    option http-no-delay
    timeout connect 3s
    timeout client 600s
    timeout server 600s
listen models
    bind 127.0.0.1:{port}
    balance leastconn
    http-reuse always
"""
WRK = """
wrk.method, wrk.headers["Content-Type"] = "POST", "application/json"
wrk.body = '{"model": "m", "input": "' .. ("a"):rep(4000) .. '"}'
done = function(summary, latency)
  local rate = summary.requests / summary.duration * 1e6
  io.write(("\\n[%f, %f, %d]"):format(rate, latency:percentile(50) / 1e3, summary.errors.status))
end
"""


def commands(folder, port, ports, vllm_router):
    servers = "".join(f"    server s{one} 127.0.0.1:{one}\n" for one in ports)
    (folder / "haproxy.cfg").write_text(HAPROXY.format(port=port) + servers)
    urls = [f"http://127.0.0.1:{one}" for one in ports]
    found = {
        "streambal": [*COMMAND, "proxy", "--port", port, "--workers", ",".join(urls)],
        "HAProxy, leastconn": ["haproxy", "-db", "-f", folder / "haproxy.cfg"],
    }
    listening = [
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--prometheus-host",
        "127.0.0.1",
        "--prometheus-port",
        free_port(),
    ]
    if vllm_router:
        found["vllm-router, cache_aware"] = [vllm_router, *listening, "--log-level", "error", "--worker-urls", *urls]
    return found


@contextmanager
def running(command, port):
    with background(*command, stdout=subprocess.DEVNULL):
        wait_until(lambda: is_listening(port))
        time.sleep(1)
        yield


async def first_token_waits(port, seconds):
    (trace, most), random = half_of("Azure", 1), np.random.default_rng(0)
    arrivals = random.exponential(1 / (LOAD * WORKERS * most), len(trace)).cumsum()
    waits, readers = [], []

    async def ask(arrival, prompt, reply):
        text = random.bytes(2 * prompt.tokens).hex()
        body = {"model": "m", "prompt": text, "max_tokens": reply, "stream": True}
        sent = time.monotonic()
        async with session.post(f"http://127.0.0.1:{port}/v1/completions", json=body) as response:
            response.raise_for_status()
            await response.content.readany()
            waits.append((arrival, time.monotonic() - sent))
            await response.read()

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        started = time.monotonic()
        for arrival, request in zip(arrivals[arrivals < seconds], trace, strict=False):
            await asyncio.sleep(started + arrival - time.monotonic())
            readers.append(asyncio.create_task(ask(arrival, *request)))
        while len(waits) < len(readers):
            for reader in (reader for reader in readers if reader.done()):
                reader.result()
            await asyncio.sleep(0.2)
        for reader in readers:
            reader.cancel()
    return np.quantile([wait for arrival, wait in waits if arrival > WARM_UP_SECONDS], [0.5, 0.99]).tolist()


def own_cost(folder, port):
    """Requests a second on 64 connections, and the median milliseconds on one, for a reply that comes at once."""
    (folder / "embed.lua").write_text(WRK)

    def wrk(connections):
        command = ["wrk", "-t1", f"-c{connections}", "-d2s", "-s", folder / "embed.lua"]
        done = subprocess.run([*command, f"http://127.0.0.1:{port}/v1/embeddings"], capture_output=True, check=True)
        rate, median, errors = json.loads(done.stdout.splitlines()[-1])
        assert not errors
        return rate, median

    return wrk(64)[0], wrk(1)[1]


def main(seconds=120, vllm_router=None):
    port, ports, results = free_port(), [free_port() for _ in range(WORKERS)], []
    stand_ins = [sys.executable, "-m", "benchmarks.stand_in", 1, *ports]
    with tempfile.TemporaryDirectory() as name:
        with running(stand_ins, ports[-1]):
            results.append(["none", "", "", *own_cost(Path(name), ports[0])])
        for router, command in commands(Path(name), port, ports, vllm_router).items():
            with running(stand_ins, ports[-1]), running(command, port):
                results.append([router, *uvloop.run(first_token_waits(port, float(seconds)))])
            with running(stand_ins, ports[-1]), running(command, port):
                results[-1] += own_cost(Path(name), port)
            print(results[-1], file=sys.stderr)
    table("At 85% load", ["router", "first token, p50 s", "p99 s", "most a second", "a lone request, ms"], results)


if __name__ == "__main__":
    main(*sys.argv[1:])
