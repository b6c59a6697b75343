"""This Invoke endpoint computes nothing. It holds each round's responses until all its calls are in."""

import asyncio
import json
import re
import resource
import sys
import time

import numpy as np

from sgc_worker.wire import frames, protocol

WORKERS = int(sys.argv[1])
SIZES = json.loads(sys.argv[2])
BLOBS = [np.random.default_rng(0).standard_normal(size).astype(np.float16).data for size in SIZES]
PARTS = [
    {
        "failure": None,
        "loss": 16.0,
        "weight": 16.0,
        "scales": [2.0 ** (-8 * (index % 2)) for index in range(len(SIZES))],
    }
]
held = []
dispatch_seconds = []


class Connection(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport = transport
        self.received = b""

    def data_received(self, data):
        self.received += data
        head, blank, body = self.received.partition(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: *(\d+)", head)
        if blank and len(body) >= int(length[1] if length else 0):
            self.received = b""
            self.handle(json.loads(body or "{}"))

    def handle(self, request):
        if request.get("action") == "compute":
            held.append((time.perf_counter(), self, request))
            if len(held) == WORKERS:
                dispatch_seconds.append(held[-1][0] - held[0][0])
                for _, connection, each in held:
                    header = {"status": "done", "session": each["session"], "task": each["task"]}
                    connection.send(frames.pack(header | {"wire": "float16", "parts": PARTS}, BLOBS))
                held.clear()
        elif request.get("action") == "warm":
            self.send(frames.pack({"status": "done", "loading_seconds": 0}))
        else:
            worker = {"protocol": protocol.VERSION, "memory_mb": 2048, "room_bytes": 2**30, "start_seconds": 0}
            self.send(json.dumps(worker | {"has_mount": True, "spans": dispatch_seconds}).encode())

    def send(self, body):
        self.transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


async def serve():
    server = await asyncio.get_running_loop().create_server(Connection, "127.0.0.1", 0, backlog=4096)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)


resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
asyncio.run(serve())
