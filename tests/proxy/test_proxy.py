"""The proxy as a process, before stand-in model servers and a plain server that echoes."""

import asyncio
import gzip
import json
import os
import signal
import socket
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import openai
import pytest

from streambal import limits
from tests.running import background, cli, free_port, is_listening, wait_until
from tests.service import service, stand_in

HELLO = {"model": "m", "messages": [{"role": "user", "content": "a private prompt"}]}


def proxy(urls, *flags, **options):
    return service("--workers", ",".join(urls), *flags, subcommand="proxy", **options)


def workers(client):
    return client.get("/streambal/status").json()["workers"]


def is_idle(client):
    return not any(one["in_flight"] or one["waiting_tokens"] for one in workers(client).values())


class Echo(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path != "/health":
            self.server.seen.append(self.path)
        if "slow" in self.path:
            time.sleep(2)
        if "drop" in self.path:
            self.close_connection = True
            return
        seen = {"line": self.requestline, "headers": self.headers.items(), "body": body.hex()}
        content = gzip.compress(json.dumps(seen).encode())
        self.send_response(307 if "redirect" in self.path else 418)
        headers = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("Connection", "X-Hop"), ("X-Hop", "1")]
        headers += [("Content-Encoding", "gzip"), ("Content-Length", len(content) + ("cut" in self.path))]
        for name, value in [*headers, ("Location", "/elsewhere")]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content * (self.command != "HEAD"))
        self.close_connection = "cut" in self.path

    do_POST = do_DELETE = do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def echo(seen):
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        server.seen = seen
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def echoing():
    seen = []
    with ExitStack() as stack:
        client = stack.enter_context(proxy([stack.enter_context(echo(seen)) for _ in range(3)], "--worker-timeout", 1))
        client.seen = seen
        yield client


def test_paths_headers_bodies_and_statuses_pass_through(echoing):
    body, path = gzip.compress(b"\0\xff"), "/a%2Fb//c%0A?x=%20&x=+"
    headers = {"Authorization": "Bearer theirs", "Connection": "X-Mine", "X-Mine": "1", "Content-Encoding": "gzip"}
    reply = echoing.request("DELETE", path, content=iter([body]), headers=headers)
    seen = reply.json()
    assert (reply.status_code, seen["line"], seen["body"]) == (418, f"DELETE {path} HTTP/1.1", body.hex())
    assert {"Authorization", "Via", "X-Forwarded-For", "Content-Encoding"} <= dict(seen["headers"]).keys()
    assert not {"X-Mine", "Transfer-Encoding", "Content-Type"} & dict(seen["headers"]).keys()
    assert reply.headers.get_list("Set-Cookie") == ["a=1", "b=2"] and "X-Hop" not in reply.headers
    assert "Cookie" not in dict(httpx.get(f"{echoing.base_url}/again").json()["headers"])
    assert int(echoing.head("/head").headers["Content-Length"]) > 0
    assert echoing.get("/redirect").status_code == 307 and "/elsewhere" not in echoing.seen


def test_a_request_cannot_name_another_host(echoing):
    seen = []
    with echo(seen) as other:
        for target in (f"{other}/x", other.removeprefix("http:") + "/x", "/@" + other.removeprefix("http://")):
            with socket.create_connection(("127.0.0.1", echoing.base_url.port)) as raw:
                raw.sendall(f"GET {target} HTTP/1.1\r\nHost: {other[7:]}\r\n\r\n".encode())
                assert b" 418 " in raw.recv(100)
    assert seen == []


@pytest.mark.parametrize(
    ("path", "body", "deliveries", "status"),
    [
        ("/drop/completions", {}, 2, 502),
        ("/drop/chat/completions", {"store": True}, 1, 502),
        ("/drop/files", {}, 1, 502),
        ("/slow/completions", {}, 1, 504),
    ],
)
def test_only_a_safe_request_is_sent_again_and_only_once(echoing, path, body, deliveries, status):
    assert (echoing.post(path, json=body).status_code, echoing.seen.count(path)) == (status, deliveries)
    assert is_idle(echoing)


def test_a_reply_that_is_cut_short_does_not_look_whole(echoing):
    with pytest.raises(httpx.RemoteProtocolError):
        echoing.post("/cut/completions", json={})
    assert echoing.seen.count("/cut/completions") == 1


def test_limits_and_access(echoing):
    assert echoing.post("/big", content=bytes(limits.PROXY_BODY_BYTES + 1)).status_code == 413
    for headers in ({"Origin": "https://other.example"}, {"Host": "other.example"}):
        assert echoing.post("/foreign", headers=headers).status_code == 403
    assert not {"/big", "/foreign"} & set(echoing.seen)
    for flags, advice in (
        (["--host", "0.0.0.0"], "STREAMBAL_TOKEN"),
        (["--workers", "http://u:secret@h"], "WORKER_KEY"),
    ):
        done = cli("proxy", "--workers", "http://127.0.0.1:1", *flags, check=False)
        assert advice in done.stderr and "secret" not in done.stderr


def test_the_token_stops_here_and_no_key_or_prompt_is_logged(tmp_path):
    env, log = os.environ | {"STREAMBAL_TOKEN": "sesame", "STREAMBAL_WORKER_KEY": "inner-key"}, tmp_path / "log"
    with (
        echo([]) as url,
        log.open("w") as errors,
        proxy([url], "--health-path", "/health", "--cache-tokens", 0, env=env, stderr=errors) as client,
    ):
        assert {client.get(path).status_code for path in ("/v1/models", "/metrics", "/streambal/status")} == {401}
        client.headers["Authorization"] = "Bearer sesame"
        assert dict(client.post("/v1/completions", json=HELLO).json()["headers"])["Authorization"] == "Bearer inner-key"
        assert client.post("/drop/completions", json=HELLO).status_code == 502
        with socket.create_connection(("127.0.0.1", client.base_url.port)) as raw:
            raw.sendall(b"POST / HTTP/1.1\r\nAuthorization: Bearer sesame\x00 private\r\n\r\n")
            assert b" 400 " in raw.recv(100)
        shown = log.read_text() + client.get("/metrics").text
    assert "Proxying" in shown and not any(word in shown for word in ("sesame", "inner-key", "private"))


def test_the_openai_client_works_and_a_conversation_stays_on_its_worker():
    with stand_in(0.1, 3) as (urls, _), proxy(urls) as client:
        api = openai.OpenAI(base_url=f"{client.base_url}/v1", api_key="any", max_retries=0)
        assert api.chat.completions.create(**HELLO).choices[0].message.content.startswith("word")
        assert api.post("/completions", body={"prompt": "Привет"}, cast_to=object)["choices"][0]["text"]
        assert api.embeddings.create(model="m", input=["a"], encoding_format="float").data[0].embedding == [0.5, 0.25]
        stream = api.chat.completions.create(**HELLO, stream=True, max_tokens=400)
        next(stream)
        assert not is_idle(client) and sum(one["waiting_tokens"] for one in workers(client).values()) == 0
        assert len(list(stream)) > 40
        wait_until(lambda: is_idle(client))
        served = {}
        for turn in range(1, 4):
            for topic in "一二三":
                messages = [{"role": "user", "content": topic * 1000}] * turn
                served.setdefault(topic, set()).add(api.chat.completions.create(model="m", messages=messages).model)
        assert sorted(map(len, served.values())) == [1, 1, 1] and len(set.union(*served.values())) == 3


def test_a_killed_worker_and_hang_ups_leak_no_load_and_fail_no_safe_request():
    async def ask(api, number):
        await asyncio.sleep(number / 100)
        if number == 60:
            doomed.kill()
        body, chunks = HELLO | {"messages": [{"role": "user", "content": f"{number:04d}" * 2000}], "max_tokens": 60}, 0
        try:
            async with asyncio.timeout(None if number % 3 else 0.02 + number % 7 / 30):
                if number % 2:
                    return bool(await api.chat.completions.create(**body)) and "whole"
                async with await api.chat.completions.create(**body, stream=True) as stream:
                    async for _ in stream:
                        chunks += 1
                return "whole"
        except TimeoutError:
            return "hung up"
        except Exception:
            assert chunks  # it had begun, so nobody could send it again
            return "cut"

    async def ask_all():
        async with openai.AsyncOpenAI(base_url=f"{client.base_url}/v1", api_key="any", max_retries=0) as api:
            # These outlast the test, so the kill meets one of them however slow the machine is.
            lasting = []
            while not figures(lost)["open"]:
                body = {"model": "m", "messages": [{"role": "user", "content": f"{len(lasting)}"}], "max_tokens": 10**5}
                lasting.append(asyncio.create_task(api.chat.completions.create(**body)))
                while sum(figures(url)["open"] for url in [*urls, lost]) < len(lasting):
                    await asyncio.sleep(0.01)
            endings = await asyncio.gather(*(ask(api, number) for number in range(120)))
            assert all(task.cancel() for task in lasting)  # none has failed
            return endings

    def figures(url):
        return client.get(f"{url}/health").json()

    with stand_in(0.3, 3) as (urls, _), stand_in(0.3, 1) as ([lost], doomed), proxy([*urls, lost]) as client:
        endings = asyncio.run(ask_all())
        assert endings.count("hung up") >= 30 and endings.count("whole") >= 65
        wait_until(lambda: is_idle(client) and not any(figures(url)["open"] for url in urls), 10)
        assert sum(figures(url)["hung_up"] for url in urls) > 0
        assert f'outcome="broken",worker="{lost}"' in client.get("/metrics").text
        wait_until(lambda: not workers(client)[lost]["up"])
        with background(sys.executable, "-m", "benchmarks.stand_in", 1, lost.rpartition(":")[2]):
            wait_until(lambda: workers(client)[lost]["up"])


def test_workers_are_added_and_drained_and_sigterm_lets_streams_finish(tmp_path):
    settings, long = tmp_path / "proxy.toml", HELLO | {"stream": True, "max_tokens": 600}
    with stand_in(0.1, 2) as ((old, new), _):
        settings.write_text(f'workers = ["{old}/v1"]')
        with (
            service("--config", settings, subcommand="proxy") as client,
            client.stream("POST", "/v1/chat/completions", json=long) as stream,
        ):
            settings.write_text(f'workers = ["{new}"]')
            client.process.send_signal(signal.SIGHUP)
            wait_until(lambda: new in workers(client))
            assert workers(client)[old]["draining"]
            assert new.endswith(client.post("/v1/chat/completions", json=HELLO).json()["model"])
            client.process.terminate()
            wait_until(lambda: not is_listening(client.base_url.port))
            assert stream.read().endswith(b"[DONE]\n\n") and client.process.wait(30) == 0


def test_with_no_worker_there_the_client_is_told():
    with proxy([f"http://127.0.0.1:{free_port()}"]) as client:
        assert client.post("/v1/files").json()["error"]["message"] == "no worker could be reached"
        assert (client.get("/ready").status_code, client.get("/health").status_code) == (503, 200)
