"""What the parts share: a user with a project, the daemon, the peers, and printing."""

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import local_usr

HOME = Path("/home/dev")
PROJECT = Path("/srv/project")
SITE, ADDRESS, PORT = "site.test", "192.0.2.1", 8080
ENVIRONMENT = {"HOME": str(HOME), "PATH": "/usr/local/bin:/usr/bin", "LANG": "C.UTF-8"}

PROBE = ["python3", "-IS", "probe.py"]
DRP = ["drpctl", "launch", "--"]
BUBBLEWRAP = f"bwrap --unshare-all --ro-bind / / --dev /dev --proc /proc --bind {PROJECT} {PROJECT} --".split()
SANDBOX_RUNTIME = ["node", "/copy/peers/node_modules/@anthropic-ai/sandbox-runtime/dist/cli.js", "--"]


def start(command: Sequence[str], output: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
    """Starts a command as the user, in the project."""
    as_user = {"user": "dev", "group": "dev", "extra_groups": [], "env": ENVIRONMENT, "cwd": PROJECT}
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, **as_user)


def read(command: Sequence[str]) -> bytes:
    process = start(command, subprocess.PIPE)
    output = process.communicate()[0]
    if process.returncode != 0:
        raise subprocess.CalledProcessError(process.returncode, command)
    return output


def shell(script: str) -> None:
    read(["bash", "-ec", script])


def as_root(script: str) -> None:
    subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.DEVNULL)


def set_up() -> None:
    local_usr.mount()
    # Whether a huge page is to be had turns on what ran before, and clearing one is 2 million instructions.
    as_root("echo never >/sys/kernel/mm/transparent_hugepage/enabled")
    as_root(f"install -do dev -g dev {PROJECT}; echo {ADDRESS} {SITE} >>/etc/hosts")
    shutil.copy(Path(__file__).with_name("probe.py"), PROJECT)
    shell("drpctl key new; echo Measure. >~/task.md")
    as_root(f"drpctl trust add {HOME}/.config/drp/key.pub --user dev")
    # sandbox-runtime follows a name to an address of this host only if that is listed too.
    settings = {
        "network": {"allowedDomains": [SITE, ADDRESS], "deniedDomains": []},
        "filesystem": {"denyRead": ["~/.ssh", ".env"], "allowWrite": ["."], "denyWrite": []},
    }
    (HOME / ".srt-settings.json").write_text(json.dumps(settings))


def start_daemon(configuration: str = "") -> None:
    stop_daemon()
    Path("/etc/drp/drpd.toml").write_text(configuration)
    as_root("/src/xtask/guest/with-drpd true")


def stop_daemon() -> None:
    """Takes the hooks out of the kernel too, so that the peers do not pay for them."""
    if os.path.exists("/sys/fs/bpf/drp"):
        (enforcer,) = (process.name for process in daemons() if (process / "comm").read_text() == "drpd\n")
        as_root(f"kill {enforcer}; flock /sys/fs/bpf/drp true; rm -r /sys/fs/bpf/drp")
        time.sleep(5)


def issue(more: str = "") -> None:
    shell(f"drpctl issue --yes --instructions ~/task.md --for 7d --preset coding --connect {SITE}:{PORT} {more}")


def settle() -> None:
    """Waits until the daemon has logged what was done before."""
    while True:
        before = busy_time()
        time.sleep(0.2)
        if busy_time() - before < 2_000_000:
            return


def daemons() -> list[Path]:
    """The directories in /proc of the daemon's processes."""
    found = subprocess.run(["/bin/busybox", "pidof", "drpd"], capture_output=True, text=True, check=False)
    return [Path("/proc", pid) for pid in found.stdout.split()]


def busy_time() -> int:
    """What the daemon's processes have executed so far, to a hundredth of a second."""
    fields = [(process / "stat").read_text().split() for process in daemons()]
    return sum(int(stat[13]) + int(stat[14]) for stat in fields) * 10**7


def median_time(command: Sequence[str], runs: int) -> int:
    """A first run, which fills the caches, is left out."""
    times = []
    for _ in range(runs + 1):
        settle()
        began = time.monotonic_ns()
        read(command)
        times.append(time.monotonic_ns() - began)
    return statistics.median_low(times[1:])


def heading(title: str, columns: Iterable[str]) -> None:
    print()
    row(title, columns)


def row(label: str, cells: Iterable[str]) -> None:
    print(f"{label:<36}" + "".join(f"{cell:>20}" for cell in cells), flush=True)


def millions(instructions: float) -> str:
    return f"{instructions / 1e6:,.1f} M"
