"""A loopback relay in front of a server, which can fail as a network or S3 does, and be as slow as a link."""

import asyncio
import threading
import time
from contextlib import suppress

from sgc.fleets.rpc.event_loop import BackgroundLoop

_BUSY = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"
_EXPIRED = b"<Error><Code>ExpiredToken</Code><Message>The provided token has expired.</Message></Error>"
_DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
_REFUSALS = {"503": (503, _BUSY), "expired": (400, _EXPIRED), "denied": (403, _DENIED)}


class Lane:
    """One direction of a link, which any number of relays may share. It counts the bytes that it carries."""

    def __init__(self, mbps=None):
        self.mbps = mbps
        self.bytes = 0
        self._free_at = 0.0
        self._lock = threading.Lock()

    async def carry(self, size_bytes):
        with self._lock:
            self.bytes += size_bytes
            if not self.mbps:
                return
            # A timer that rings late must not slow the link, so a little idle time is made up for.
            self._free_at = max(self._free_at, time.monotonic() - 0.01) + size_bytes * 8e-6 / self.mbps
        await asyncio.sleep(self._free_at - time.monotonic())


class Relay:
    """`fault(head)` sees each request's first lines, and gives None, seconds of delay, "drop", "hang" or a refusal."""

    def __init__(self, url, down=None, up=None):
        self.down = down or Lane()
        self.up = up or Lane()
        self._port = int(url.rpartition(":")[2])
        self.fault = lambda head: None

    def __enter__(self):
        self._loop = BackgroundLoop()
        self._server = self._loop.run(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    def __exit__(self, *error):
        self._loop.call_soon(self._server.close)
        self._loop.close()

    async def _serve(self, reader, writer):
        """moto closes a connection after one request, so each connection is judged once."""
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            head = await reader.readuntil(b"\r\n\r\n")
            fault = self.fault(head.decode())
            if fault in _REFUSALS:
                status, body = _REFUSALS[fault]
                writer.write(
                    b"HTTP/1.1 %d No\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)
                )
                await reader.read()
            elif fault != "drop":
                await asyncio.sleep(3600 if fault == "hang" else fault or 0)
                answers, requests = await asyncio.open_connection("127.0.0.1", self._port)
                requests.write(head)
                await asyncio.gather(_pipe(reader, requests, self.up), _pipe(answers, writer, self.down))
        writer.close()


async def _pipe(reader, writer, lane):
    try:
        while data := await reader.read(2**16):
            await lane.carry(len(data))
            writer.write(data)
            await writer.drain()
    finally:
        writer.close()
