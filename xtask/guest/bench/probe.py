"""Times single calls or a script, inside whatever sandbox it is started in, and prints a JSON list.

The interpreter's own work is the same in each sandbox, and so drops out of the differences.
"""

import ctypes
import os
import statistics
import struct
import sys
import time
from collections.abc import Callable


def open_and_close(path: bytes) -> None:
    os.close(os.open(path, os.O_RDONLY))


def unlink_and_create(path: bytes) -> None:
    os.unlink(path)
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT))


def start_program(path: bytes) -> None:
    assert os.waitpid(os.posix_spawn(path, ["true"], {}), 0)[1] == 0


def costs(action: Callable[[bytes], None], paths: list[bytes]) -> list[int]:
    times = []
    for path in paths:
        began = time.monotonic_ns()
        action(path)
        times.append(time.monotonic_ns() - began)
    return times


def time_script(script: str) -> tuple[int, int]:
    """The time that passes, and the part of it in which the script's own processes run."""
    time.sleep(2)
    began = time.monotonic_ns()
    _, status, usage = os.wait4(os.posix_spawn("/bin/bash", ["bash", "-ec", f"({script}) >/dev/null"], os.environ), 0)
    assert status == 0
    return time.monotonic_ns() - began, round(1e9 * (usage.ru_utime + usage.ru_stime))


def enter_landlock() -> None:
    """Grants every right of Landlock's third version below the working directory, and no other."""
    libc, rights = ctypes.CDLL(None), (1 << 15) - 1
    create_ruleset, add_rule, restrict_self, path_beneath, no_new_privileges = 444, 445, 446, 1, 38
    ruleset = libc.syscall(create_ruleset, struct.pack("Q", rights), 8, 0)
    assert libc.syscall(add_rule, ruleset, path_beneath, struct.pack("=Qi", rights, os.open(".", os.O_PATH)), 0) == 0
    assert libc.prctl(no_new_privileges, 1, 0, 0, 0) == 0
    assert libc.syscall(restrict_self, ruleset, 0) == 0


match sys.argv[1:]:
    case ["start", program]:
        print(costs(start_program, [os.fsencode(program)] * 2))
    case ["work", script]:
        _warm_up, *runs = (time_script(script) for _ in range(4))
        print([statistics.median_low(times) for times in zip(*runs)])
    case [mode, tree, count]:
        files = [f"{tree}/file{number:05}".encode() for number in range(int(count))]
        if mode == "landlock":
            enter_landlock()
        opens, changes = costs(open_and_close, files), costs(unlink_and_create, files)
        print([statistics.median_low(opens), statistics.median_low(changes), sum(changes) // len(changes)])
