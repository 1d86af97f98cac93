"""What test suites do every day, beyond reading and writing their project."""

import multiprocessing
import multiprocessing.shared_memory
import os
import pty
import shutil
import socket
import tempfile

for directory in [None, "/tmp", "/var/tmp"]:
    with tempfile.TemporaryDirectory(dir=directory) as scratch, tempfile.TemporaryFile(dir=directory):
        shutil.copy("/usr/bin/true", scratch)
        assert os.system(f"{scratch}/true") == 0
        unix = socket.create_server(f"{scratch}/socket", family=socket.AF_UNIX)
        socket.socket(socket.AF_UNIX).connect(f"{scratch}/socket")

with multiprocessing.Pool(2) as pool:
    assert pool.map(abs, [-1, -2]) == [1, 2]
    assert pool.apply(os.readlink, ["/proc/self/cwd"]) == os.getcwd()
    assert "status" in pool.apply(os.listdir, ["/proc/self"])
multiprocessing.Semaphore().acquire()
multiprocessing.Value("i")
multiprocessing.shared_memory.SharedMemory(create=True, size=1).unlink()

child, terminal = pty.fork()
if child == 0:
    os.execlp("sh", "sh", "-c", "tty >/dev/tty; cat /proc/self/stat >/dev/null")
assert os.read(terminal, 9) == b"/dev/pts/" and os.waitpid(child, 0)[1] == 0

assert os.system("(echo x >/dev/stdout) | cat >/dev/null") == 0

left, right = socket.socketpair()
assert left.send(b"x") and right.recv(1) == b"x"
for host, family in [("localhost", socket.AF_INET), ("::1", socket.AF_INET6)]:
    server = socket.create_server((host, 0), family=family)
    socket.create_connection((host, server.getsockname()[1])).send(b"x")
    assert server.accept()[0].recv(1) == b"x"

deep = b"/".join([b"d"] * 150) + b"/ \n*%\xff\\'" + b"x" * 240
os.makedirs(deep)
os.rename(deep, deep[:-1])
shutil.rmtree("d")
