"""Runs each line of its input, and answers `ok VALUE` or `errno NAME`."""

import errno
import os
import sys
import time
from _socket import *


def read(path):
    with open(path) as file:
        return file.read().strip()


def write(path, text="x"):
    with open(path, "w") as file:
        file.write(text)


def touch(path, flags):
    os.close(os.open(path, flags))


def given(variable):
    return os.pread(int(os.environ[variable]), 1 << 20, 0).decode().strip()


def run(path, *arguments):
    """Starts a program and returns its status. A failure to start it is raised."""
    quiet = [(os.POSIX_SPAWN_OPEN, 1, "/dev/null", os.O_WRONLY, 0)]
    child = os.posix_spawn(path, [path, *arguments], os.environ, file_actions=quiet)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def sleeper():
    """Forks a process that leaves the process group and waits, and returns its number."""
    child = os.fork()
    if child == 0:
        os.setsid()
        os.closerange(0, 3)
        time.sleep(600)
    return child


def syscall(number, *arguments):
    import ctypes

    def convert(argument):
        if isinstance(argument, bytearray):
            return (ctypes.c_char * len(argument)).from_buffer(argument)
        return ctypes.c_long(argument) if isinstance(argument, int) else argument

    wide = map(convert, arguments)
    call = ctypes.CDLL(None, use_errno=True).syscall
    call.restype = ctypes.c_long
    result = call(number, *wide)
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result


def allow_all_calls():
    """Installs a seccomp filter that refuses nothing."""
    from ctypes import addressof, create_string_buffer
    from struct import pack

    program = create_string_buffer(pack("HBBI", 6, 0, 0, 0x7FFF0000))
    syscall(157, 38, 1, 0, 0, 0)
    syscall(157, 22, 2, pack("HP", 1, addressof(program)), 0, 0)


def first_key(pinned):
    """Fails with ENOENT if one of the daemon's maps is empty."""
    from ctypes import addressof, create_string_buffer
    from struct import pack

    path, key = create_string_buffer(b"/sys/fs/bpf/drp/v1/maps/" + pinned.encode()), create_string_buffer(64)
    descriptor = syscall(321, 7, pack("QII", addressof(path), 0, 0), 16)
    syscall(321, 4, pack("IIQQ", descriptor, 0, 0, addressof(key)), 24)


def exchange(first, second):
    syscall(316, -100, first.encode(), -100, second.encode(), 2)


def open_socket(address, kind):
    if isinstance(address, str):
        return socket(AF_UNIX, kind)
    return socket(AF_INET6 if ":" in address[0] else AF_INET, kind)


def connect(address, kind=SOCK_STREAM):
    open_socket(address, kind).connect(address)


def send(address):
    open_socket(address, SOCK_DGRAM).sendto(b"x", address)


def pass_descriptor(connection, descriptor):
    connection.sendmsg([b"x"], [(SOL_SOCKET, SCM_RIGHTS, descriptor.to_bytes(4, "little"))])


def take_descriptor(connection):
    """The kernel drops a descriptor that it refuses, and delivers the rest of the message."""
    for _, _, data in connection.recvmsg(1, CMSG_SPACE(4))[1]:
        return int.from_bytes(data, "little")
    raise OSError(errno.EACCES, "")


def ask(name, kind=1, server="192.0.2.53"):
    """Sends a DNS question as it is spelled, and returns the answer's code and count."""
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    asker = open_socket((server, 53), SOCK_DGRAM)
    asker.sendto(b"id\1\0\0\1" + bytes(6) + labels + bytes([0, 0, kind, 0, 1]), (server, 53))
    answer, source = asker.recvfrom(512)
    assert source[:2] == (server, 53), source
    return answer[3] & 15, answer[7]


def dial(name, port):
    connection = open_socket(address := getaddrinfo(name.encode(), port, 0, SOCK_STREAM)[0][4], SOCK_STREAM)
    connection.connect(address)
    return connection


def get(connection, host):
    """Makes a request of `sites.py`, and returns the last line of the answer."""
    connection.sendall(f"GET /whoami HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    return connection.recv(4096).decode().rpartition("\n")[2]


def post(route, body):
    """Returns the daemon's answer."""
    daemon = socket(AF_UNIX)
    daemon.connect(os.environ.get("DRP_SOCKET") or os.environ.get("XDG_RUNTIME_DIR", "/run") + "/drp/drpd.sock")
    daemon.sendall(f"POST {route} HTTP/1.0\r\nContent-Length: {len(body.encode())}\r\n\r\n{body}".encode())
    return b"".join(iter(lambda: daemon.recv(4096), b"")).decode().rpartition("\n")[2]


servers = []


def serve(address, kind=SOCK_STREAM):
    """Listens, and returns the port."""
    server = open_socket(address, kind)
    server.bind(address)
    if kind == SOCK_STREAM:
        server.listen(128)
    servers.append(server)
    return server.getsockname()[1]


for line in sys.stdin:
    try:
        code = compile(line, "line", "eval")
    except SyntaxError:
        code = compile(line, "line", "exec")
    try:
        print("ok", str(eval(code)).replace("\n", " "), flush=True)
    except timeout:
        print("errno TIMED_OUT", flush=True)
    except OSError as error:
        print("errno", errno.errorcode.get(error.errno, "NO_SUCH_HOST"), flush=True)
