"""Fetching from a granted name with curl, by curl's own clock. The server is in the guest."""

import os
import signal
import socket
import statistics
from collections.abc import Sequence

import rig

SIZES = {"1 byte": 1, "8 MiB": 8 << 20, "80 MiB": 80 << 20}


def serve() -> int:
    """Answers `GET /N` with N bytes, which it sends without copying, and returns its process id."""
    server, content = socket.create_server((rig.ADDRESS, rig.PORT)), os.memfd_create("content")
    os.write(content, bytes(max(SIZES.values())))
    if child := os.fork():
        return child
    while True:
        with server.accept()[0] as connection, open(content, "rb", closefd=False) as file:
            if not (request := connection.recv(4096)):
                continue
            size = int(request.split()[1][1:])
            connection.sendall(f"HTTP/1.1 200 OK\r\nContent-Length: {size}\r\nConnection: close\r\n\r\n".encode())
            file.seek(0)
            connection.sendfile(file, count=size)


def measure(prefix: Sequence[str]) -> list[int]:
    urls = [f"http://{rig.SITE}:{rig.PORT}/{size}" for size in SIZES.values() for _ in range(3)]
    fetches = [word for url in urls for word in ("--output", "/dev/null", url)]
    times = rig.read([*prefix, "curl", "-fsS", "--write-out", "%{time_total},", *fetches]).split(b",")
    return [int(1e9 * statistics.median(map(float, times[at : at + 3]))) for at in range(0, len(urls), 3)]


def run() -> None:
    server = serve()
    rig.stop_daemon()
    peers = {"No sandbox": measure([]), "sandbox-runtime": measure(rig.SANDBOX_RUNTIME)}
    rig.start_daemon()
    rig.issue()
    ours = measure(rig.DRP)
    os.kill(server, signal.SIGKILL)
    rig.heading("Instructions in a fetch", SIZES)
    for label, costs in {**peers, "drp": ours}.items():
        rig.row(label, map(rig.millions, costs))
    for label, costs in peers.items():
        rig.row(f"drp's speed / {label.lower()}'s", (f"{cost / own:.2f}" for cost, own in zip(costs, ours)))
