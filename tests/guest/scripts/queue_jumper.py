"""Has one user send a request on each of many connections, and then another user send one. Prints, for
each route, how many of the first user's were answered before the second's.

The core, whose process id is the argument, is stopped while they are sent, so no clock is involved.
"""

import os
import select
import signal
import socket
import sys

CONNECTIONS = 900
core = int(sys.argv[1])


def connect(uid: int) -> socket.socket:
    os.seteuid(uid)
    connection = socket.socket(socket.AF_UNIX)
    connection.connect("/run/drp/drpd.sock")
    os.seteuid(0)
    return connection


def send(connection: socket.socket, request: str) -> None:
    connection.sendall(f"{request} HTTP/1.1\r\nHost: drpd\r\n\r\n".encode())


flood, victim = [connect(1001) for _ in range(CONNECTIONS)], connect(1000)
answered = select.poll()
for connection in flood:
    answered.register(connection, select.POLLIN)
# Once this is answered, every connection has been accepted.
send(victim, "GET /v1/status")
victim.recv(1 << 16)

for route in sys.argv[2:]:
    os.kill(core, signal.SIGSTOP)
    for connection in flood:
        send(connection, f"GET {route}")
    send(victim, "POST /v1/sessions/none/stop")
    os.kill(core, signal.SIGCONT)
    assert b"you have no session" in victim.recv(1 << 16)
    print(len(answered.poll(0)))
    for connection in flood:
        connection.recv(1 << 16)
