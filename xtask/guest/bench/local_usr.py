"""Replaces the host's /usr with a copy in memory of what the benchmark uses.

While the guest waits for the host, its clock jumps to the next timer.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from glob import glob

PROGRAMS = """as bash busybox bwrap cargo cat cc cp curl env flock git head install ld mkdir node python3 rg rm rustc seq
setpriv setsid sh sleep socat tail touch true truncate which""".split()
FILES = [
    "/usr/lib/gcc/x86_64-linux-gnu/*/collect2",
    "/usr/lib/gcc/x86_64-linux-gnu/*/crt*.o",
    "/usr/lib/gcc/x86_64-linux-gnu/*/lib[gl][ct][co]*",
    "/usr/lib/gcc/x86_64-linux-gnu/*/lto-wrapper",
    "/usr/lib/python3*/lib-dynload/_ctypes.*",
    "/usr/lib/x86_64-linux-gnu/*crt?.o",
    *(f"/usr/lib/x86_64-linux-gnu/lib{name}[.-]*" for name in "c c_nonshared dl m mvec pthread rt util".split()),
]
TREES = ["/usr/lib/locale/C.utf8", "/usr/lib/python3.*", "/usr/lib/rustlib/x86_64-unknown-linux-gnu", "/usr/local"]


def links_from(path: str) -> Iterator[str]:
    """The path, and each that it leads to."""
    yield (path := os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path)))
    if os.path.islink(path):
        yield from links_from(os.path.join(os.path.dirname(path), os.readlink(path)))


def mount() -> None:
    files = [f"/usr/bin/{name}" for name in PROGRAMS] + [path for pattern in FILES for path in glob(pattern)]
    needed = subprocess.run(["ldd", *files, *glob("/usr/local/bin/*")], capture_output=True, text=True, check=False)
    files += re.findall(r"(/\S+) \(0x", needed.stdout)
    wanted = {link for path in files for link in links_from(path) if link.startswith("/usr/")}
    wanted.update(path for pattern in TREES for path in glob(pattern))
    os.mkdir("/copy")
    subprocess.run(["cp", "-a", "--parents", *(path[1:] for path in wanted), "copy"], cwd="/", check=True)
    shutil.copytree("/opt/peers", "/copy/peers", symlinks=True)
    subprocess.run(["/bin/busybox", "mount", "--bind", "/copy/usr", "/usr"], check=True)
