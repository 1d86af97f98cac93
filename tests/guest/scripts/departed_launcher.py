"""Asks for a launch while the daemon's core is stopped, and ends. Another process, which could be
confined too, then gets its number. Prints the daemon's answer, and where that process ended up.

With `stay` as its second argument, the caller does not end. The first is the core's process id.
"""

import ctypes
import json
import os
import signal
import socket
import struct
import sys
import time

libc = ctypes.CDLL(None)
core, stays = int(sys.argv[1]), sys.argv[2] == "stay"
body = json.dumps({"receipt": open("drp-receipt.json").read(), "command": []})
connection = socket.socket(socket.AF_UNIX)
ready, tell = os.pipe()


def start(connects: bool, ends: bool) -> int:
    if child := os.fork():
        os.read(ready, 1)
        return child
    os.setgid(1000)
    os.setuid(1000)
    allow_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0x7FFF0000))
    assert libc.prctl(38, 1, 0, 0, 0) == 0
    assert libc.prctl(22, 2, struct.pack("HP", 1, ctypes.addressof(allow_all)), 0, 0) == 0
    if connects:
        connection.connect("/run/drp/drpd.sock")
        connection.sendall(f"POST /v1/sessions HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
    else:
        connection.close()
    os.write(tell, b".")
    time.sleep(0 if ends else 600)
    os._exit(0)


os.kill(core, signal.SIGSTOP)
try:
    pid = start(connects=True, ends=not stays)
    if not stays:
        os.waitpid(pid, 0)
        with open("/proc/sys/kernel/ns_last_pid", "w") as last:
            last.write(str(pid - 1))
        assert start(connects=False, ends=False) == pid
finally:
    os.kill(core, signal.SIGCONT)
answer = "launched" if '"token"' in connection.makefile().read() else "refused"
print(answer, "inside" if "/drp/" in open(f"/proc/{pid}/cgroup").read() else "outside", os.waitpid(pid, os.WNOHANG)[0])
os.kill(pid, signal.SIGKILL)
