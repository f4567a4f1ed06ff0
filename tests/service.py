"""A running `streambal serve`."""

from contextlib import contextmanager

import httpx

from tests.running import COMMAND, background, free_port, is_listening, wait_until


@contextmanager
def service(*flags, port=None, command=COMMAND, **options):
    """Yields a client, with the server's process as `.process`."""
    port = port or free_port()
    with (
        background(*command, "serve", "--port", port, *flags, **options) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120) as client,
    ):
        wait_until(lambda: is_listening(port) or process.poll() is not None)
        client.get("/health").raise_for_status()
        client.process = process
        yield client
