"""Sums a data set, keeps a cache, saves through a temporary file, and calls a server of its own."""

import glob
import os
import socket
import tempfile

import helper

total = helper.total(glob.glob("../outside/data/*/*"))
with tempfile.TemporaryDirectory() as scratch, open(f"{scratch}/part", "w") as part:
    part.write(str(total))
os.makedirs(os.path.expanduser("~/.cache/job"), exist_ok=True)
with open(os.path.expanduser("~/.cache/job/total"), "w") as cache:
    cache.write(str(total))
with tempfile.NamedTemporaryFile("w", dir=".", delete=False) as draft:
    draft.write(str(total))
os.replace(draft.name, "result")

with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as client:
    server.accept()[0].sendall(b"served")
    print(total, client.recv(6).decode())
