"""Serves every site on ports 80 and 443, at any address: files, and at /whoami the site's name."""

import http.server
import socket
import ssl
import threading


class Site(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        if self.path != "/whoami":
            return super().do_GET()
        body = f"{self.headers['Host']} at {self.connection.getsockname()[0].removeprefix('::ffff:')}"
        self.wfile.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def log_message(self, *_: object) -> None:
        pass


class Server(http.server.ThreadingHTTPServer):
    address_family = socket.AF_INET6

    def server_bind(self) -> None:
        self.socket.bind(self.server_address)

    def handle_error(self, *_: object) -> None:
        pass


context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("/etc/ssl/certs/sites.pem", "/run/sites.key")
plain, secure = Server(("::", 80), Site), Server(("::", 443), Site)
secure.socket = context.wrap_socket(secure.socket, server_side=True, do_handshake_on_connect=False)
threading.Thread(target=plain.serve_forever).start()
print("ready", flush=True)
secure.serve_forever()
