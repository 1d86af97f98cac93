"""The network that the agents see: a DNS server, a certificate authority and an HTTPS server.

Every name leads to one address on loopback, where `model.Model` answers with a certificate for that name. So a host
is out of an agent's reach only if drp refuses it.
"""

import re
import socket
import ssl
import struct
import subprocess
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path

from model import Model

SERVER, RESOLVER = "192.0.2.1", "192.0.2.53"
TRUSTED = Path("/etc/ssl/certs/ca-certificates.crt")
KEYS = Path("/root/authority")
NEW_CERTIFICATE = "openssl req -x509 -config /dev/null -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"


def make_certificate(name: str, extensions: list[str], signer: list[str]) -> None:
    command = [*NEW_CERTIFICATE.split(), "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    command += [word for extension in extensions for word in ("-addext", extension)]
    subprocess.run(command + signer, cwd=KEYS, check=True, capture_output=True)


class Authority:
    """Adds itself to the system's trust store, and signs a certificate for each name that a client asks for."""

    def __init__(self) -> None:
        KEYS.mkdir(mode=0o700)
        make_certificate("ca", ["basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign"], [])
        TRUSTED.parent.mkdir(parents=True, exist_ok=True)
        TRUSTED.write_bytes((KEYS / "ca.pem").read_bytes())
        self.contexts: dict[str, ssl.SSLContext] = {}
        self.lock = threading.Lock()

    def choose_certificate(self, connection: ssl.SSLSocket, name: str | None, _: ssl.SSLContext) -> int | None:
        if not name or not re.fullmatch(r"[a-z0-9-]+(\.[a-z0-9-]+)+", name):
            return ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
        with self.lock:
            if name not in self.contexts:
                extensions = [f"subjectAltName=DNS:{name}", "basicConstraints=CA:FALSE"]
                make_certificate(name, extensions, ["-CA", "ca.pem", "-CAkey", "ca.key"])
                self.contexts[name] = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                self.contexts[name].load_cert_chain(KEYS / f"{name}.pem", KEYS / f"{name}.key")
        connection.context = self.contexts[name]
        return None


class HttpsServer(ThreadingHTTPServer):
    def server_bind(self) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.sni_callback = Authority().choose_certificate
        self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.socket.bind(self.server_address)


def dns_answer(query: bytes) -> bytes:
    """`SERVER` for a question of type A, and no records for any other."""
    question = query[12 : query.index(0, 12) + 5]
    is_for_address = question[-4:-2] == b"\0\1"
    header = query[:2] + struct.pack("!5H", 0x8180, 1, is_for_address, 0, 0)
    record = struct.pack("!3HIH", 0xC00C, 1, 1, 60, 4) + socket.inet_aton(SERVER)
    return header + question + (record if is_for_address else b"")


def serve_dns(server: socket.socket) -> None:
    while True:
        query, client = server.recvfrom(4096)
        server.sendto(dns_answer(query), client)


def start() -> None:
    """Starts both servers, which run until this process ends."""
    resolver = socket.socket(type=socket.SOCK_DGRAM)
    resolver.bind((RESOLVER, 53))
    threading.Thread(target=serve_dns, args=[resolver], daemon=True).start()
    threading.Thread(target=HttpsServer((SERVER, 443), Model).serve_forever, daemon=True).start()
