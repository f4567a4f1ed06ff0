"""A relay in front of a broker, which can go silent or alter what is fetched."""

import asyncio
import struct
import threading
from contextlib import closing, suppress

from tests.running import free_port

FETCH, JOIN_GROUP = 1, 11


async def receive(reader):
    return await reader.readexactly(struct.unpack(">i", await reader.readexactly(4))[0])


def framed(data):
    return struct.pack(">i", len(data)) + data


class Relay:
    """The broker is advertised under the relay's own port. `rewrite` may change a fetch's reply, but not its length."""

    def __init__(self, broker_port, rewrite=lambda reply: reply):
        self._broker_port, self._rewrite, self._era, port = broker_port, rewrite, 0, free_port()
        self.address, self.requests = f"127.0.0.1:{port}", []
        self._names = [b"127.0.0.1" + struct.pack(">i", number) for number in (broker_port, port)]
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", port))
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def abandon_connections(self):
        """Those that are open get no more answers, as when a machine dies. New ones work, as on the next leader."""
        self._era += 1

    async def _serve(self, reader, writer):
        era, (upstream_reader, upstream) = self._era, await asyncio.open_connection("127.0.0.1", self._broker_port)
        with closing(writer), closing(upstream), suppress(asyncio.IncompleteReadError, OSError):
            while True:
                self.requests.append(request := await receive(reader))
                if era == self._era:
                    upstream.write(framed(request))
                    reply = (await receive(upstream_reader)).replace(*self._names)
                    writer.write(
                        framed(self._rewrite(reply) if struct.unpack_from(">h", request)[0] == FETCH else reply)
                    )

    def close(self):
        self._loop.call_soon_threadsafe(self._server.close)
