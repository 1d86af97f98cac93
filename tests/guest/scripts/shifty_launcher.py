"""Asks to be confined and, with `unshare`, enters a user namespace while its model is hashed."""

import ctypes
import json
import os
import socket
import struct
import sys

libc = ctypes.CDLL(None)


def ask(request: str) -> socket.socket:
    daemon = socket.socket(socket.AF_UNIX)
    daemon.connect("/run/drp/drpd.sock")
    daemon.sendall(request.replace("\n", " HTTP/1.0\r\n", 1).encode())
    return daemon


measuring, tell = os.pipe()
if os.fork() != 0:
    while ask("GET /v1/measuring\n\r\n").makefile().read().endswith("null"):
        pass
    os.close(tell)
    sys.exit(os.wait()[1])

os.close(tell)
allow_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0x7FFF0000))
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", 1, ctypes.addressof(allow_all)), 0, 0) == 0
model = os.path.abspath("../model/it.toml")
body = json.dumps({"receipt": open("drp-receipt.json").read(), "command": [], "model": model})
answer = ask(f"POST /v1/sessions\nContent-Length: {len(body)}\r\n\r\n{body}")
os.read(measuring, 1)
if sys.argv[1:] == ["unshare"]:
    assert libc.unshare(0x10000000) == 0
print("confined" if '"token"' in answer.makefile().read() else "refused")
