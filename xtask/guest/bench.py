"""Counts the instructions that drp adds. It runs in a guest where a nanosecond is an instruction.

The interpreter's own work is the same in every row, and so drops out of the differences.
"""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable

TREE = "/srv/project/source/module/component/detail"
FILES = [f"{TREE}/file{number:05}".encode() for number in range(2000)]
SERVER = ("192.0.2.1", 5000)
COLUMNS = ["open and close", "unlink and create", "start busybox", "fetch a byte", "fetch 1 MiB"]
SELF = [sys.executable, "-IS", "/srv/project/bench.py", "measure"]


def open_and_close(path: bytes) -> None:
    os.close(os.open(path, os.O_RDONLY))


def unlink_and_create(path: bytes) -> None:
    os.unlink(path)
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT))


def start_program(_: bytes) -> None:
    os.waitpid(os.posix_spawn("/srv/project/true", ["true"], {}), 0)


def fetch(size: bytes) -> None:
    """Connects to `serve`, and receives two to the power of `size` bytes."""
    with socket.socket() as connection:
        connection.connect(SERVER)
        connection.send(b"\1" + size)
        while connection.recv(1 << 20):
            pass


def serve() -> None:
    server, content = socket.create_server(SERVER), memoryview(bytes(1 << 20))
    if os.fork() == 0:
        while True:
            with server.accept()[0] as connection:
                connection.sendall(content[: 1 << connection.recv(2)[1]])


def least_cost(action: Callable[[bytes], None], paths: list[bytes]) -> int:
    """The least is the one that no interrupt fell into."""
    # The daemon may still be logging what was done before, and the guest has one processor.
    time.sleep(10)
    costs = []
    for path in paths:
        start = time.monotonic_ns()
        action(path)
        costs.append(time.monotonic_ns() - start)
    return min(costs)


def shell(script: str) -> None:
    subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.DEVNULL)


def measure(*prefix: str) -> list[int]:
    return json.loads(subprocess.check_output([*prefix, *SELF]))


def report(label: str, costs: list[int], baseline: list[int]) -> None:
    print(f"{label:<32}" + "".join(f"{cost - base:>+19,}" for cost, base in zip(costs, baseline)), flush=True)


def main() -> None:
    os.makedirs(TREE)
    os.chdir("/srv/project")
    for path in FILES:
        open(path, "w").close()
    shell(f"cp {__file__} .; cp /bin/busybox true; echo Measure. >task.md; echo {SERVER[0]} site.test >>/etc/hosts")
    serve()
    baseline = measure()
    print(f"{'Instructions added':<32}" + "".join(f"{column:>19}" for column in COLUMNS))
    report("(to this, with no daemon)", baseline, [0] * len(baseline))

    shell("/src/xtask/guest/with-drpd drpctl key new; drpctl trust add ~/.config/drp/key.pub --user 0")
    report("Outside any session", measure(), baseline)
    issue = "drpctl issue --yes --instructions task.md --for 7d --write . --exec python3 --exec ./true"
    issue += f" --connect site.test:{SERVER[1]}"
    shell(issue)
    report("In a session", measure("drpctl", "launch"), baseline)
    shell(issue + " --read=/srv/other/tree{1..10000}")
    report("With 10,000 more entries", measure("drpctl", "launch"), baseline)
    shell(f"{issue}; echo 'hash_in_daemon = true' >/etc/drp/drpd.toml")
    shell("/bin/busybox killall drpd; until flock -n /sys/fs/cgroup/drp true; do sleep 0.1; done")
    shell("/src/xtask/guest/with-drpd true")
    report("With the daemon hashing", measure("drpctl", "launch"), baseline)


if sys.argv[1:] == ["measure"]:
    work = [(open_and_close, FILES), (unlink_and_create, FILES), (start_program, FILES[:21])]
    work += [(fetch, [bytes([size])] * 21) for size in (0, 20)]
    print([least_cost(action, paths) for action, paths in work])
else:
    main()
