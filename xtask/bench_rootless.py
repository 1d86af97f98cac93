"""The landlock enforcer beside nono, sandbox-runtime and bubblewrap, by the wall clock.

Usage: bench_rootless.py PROJECT NONO SRT [PART...], with drpd and drpctl on PATH, in a network namespace
that has only loopback. All its files are in a temporary directory.
"""

import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

OPENS_SOURCE = r"""
#include <fcntl.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>
int main(int count, char **words) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int round = 0; round < 20000; round++) if (close(open(words[1], O_RDONLY))) return 1;
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%f\n", ((end.tv_sec - start.tv_sec) + (end.tv_nsec - start.tv_nsec) / 1e9) / 20000);
}
"""
# Timed inside the sandbox, so that its launch is left out.
TIMED = 'start=$EPOCHREALTIME; "$@" >/dev/null && echo "$start $EPOCHREALTIME"'

source, nono, srt, *wanted = sys.argv[1:]


def run(*command: str) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{command} failed: {done.stderr}")
    return done.stdout


def prepare(root: Path) -> dict[str, list[str]]:
    """Returns the words that put a command in each sandbox. Each may write the project alone."""
    toolchain = run("rustc", "--print", "sysroot").strip()
    project = root / "project"
    for name in ["home", "run", "project/tmp"]:
        (root / name).mkdir(mode=0o700, parents=True)
    os.chdir(source)
    run("cargo", "vendor", "--locked", "--offline", str(project / "vendor"))
    os.environ.update(HOME=str(root / "home"), XDG_RUNTIME_DIR=str(root / "run"), TMPDIR=str(project / "tmp"))
    os.environ.update(CARGO_HOME=str(project / "cargo"), PATH=f"{toolchain}/bin:{os.environ['PATH']}")
    os.environ.update(DRP_SOCKET=str(root / "run/drp/drpd.sock"), NONO_NO_UPDATE_CHECK="1")
    os.environ.pop("XDG_STATE_HOME", None)
    os.chdir(project)
    Path("task.md").write_text("Be measured.\n")
    run("drpctl", "key", "new")
    issue = "drpctl issue --yes --enforcer landlock --preset coding --instructions task.md --for 2h"
    run(*issue.split(), "--read", toolchain, "--run", toolchain)
    settings = {
        "network": {"allowedDomains": [], "deniedDomains": []},
        "filesystem": {"denyRead": [], "allowWrite": [str(project)], "denyWrite": []},
    }
    (root / "srt.json").write_text(json.dumps(settings))
    here = str(project)
    return {
        "No sandbox": [],
        "bubblewrap": ["bwrap", "--ro-bind", "/", "/", "--dev", "/dev", "--bind", here, here, "--unshare-all", "--"],
        "drp": ["drpctl", "launch", "--receipt", f"{here}/drp-receipt.json", "--"],
        "nono": [nono, "run", "--silent", "--allow", here, "--read", toolchain, "--allow-cwd", "--"],
        "sandbox-runtime": [srt, "--settings", str(root / "srt.json"), "--"],
    }


def compare(title: str, unit: float, rounds: int, measure: Callable[[list[str]], float]) -> None:
    """The sandboxes take turns, so that a noisy minute costs them all the same. The first round warms up."""
    times = [[measure(prefix) for prefix in sandboxes.values()] for _ in range(rounds + 1)][1:]
    row(title, [statistics.median(column) / unit for column in zip(*times)])


def row(title: str, figures: list[float | None]) -> None:
    print(f"| {title} |", " | ".join("" if one is None else f"{one:.1f}" for one in figures), "|", flush=True)


def only_drp(figure: float) -> list[float | None]:
    return [figure if name == "drp" else None for name in sandboxes]


def from_outside(command: list[str]) -> float:
    start = time.perf_counter()
    run(*command)
    return time.perf_counter() - start


def from_inside(prefix: list[str], *command: str) -> float:
    start, end = run(*prefix, "bash", str(root / "project/timed"), *command).split()
    return float(end) - float(start)


def daemon_pid() -> int:
    return int((root / "run/drp/drpd.pid").read_text())


def stop_daemon() -> None:
    if (root / "run/drp/drpd.pid").exists():
        os.kill(daemon_pid(), signal.SIGTERM)
    while (root / "run/drp/drpd.pid").exists():
        time.sleep(0.01)
    time.sleep(0.05)


def launches() -> None:
    compare("Launching `true`, ms", 1e-3, 30, lambda prefix: from_outside([*prefix, "true"]))

    repeated = ["drpctl", "run", "--"]
    run("drpctl", "run", "--yes", "true")
    compare(
        "The same with a repeat `drpctl run`, ms",
        1e-3,
        30,
        lambda prefix: from_outside([*(repeated if prefix is sandboxes["drp"] else prefix), "true"]),
    )

    def cold(is_first: bool) -> float:
        stop_daemon()
        if is_first:
            shutil.rmtree(root / "home/.local/state/drp")
        return from_outside([*sandboxes["drp"], "true"])

    row("A launch with no daemon running, ms", only_drp(1e3 * statistics.median(cold(False) for _ in range(15))))
    row("The same for the first time ever, ms", only_drp(1e3 * statistics.median(cold(True) for _ in range(5))))


def opens() -> None:
    Path("opens.c").write_text(OPENS_SOURCE)
    run("cc", "-O2", "opens.c", "-o", "opens")
    file = Path("a/b/c/file").absolute()
    file.parent.mkdir(parents=True)
    file.touch()
    compare("An open and close, µs", 1e-6, 7, lambda prefix: float(run(*prefix, "./opens", str(file))))


def build() -> None:
    shutil.copytree(source, "drp", ignore=shutil.ignore_patterns("target", ".git"))
    Path("cargo").mkdir(exist_ok=True)
    vendored = f'[source.crates-io]\nreplace-with = "v"\n[source.v]\ndirectory = "{Path("vendor").absolute()}"\n'
    Path("cargo/config.toml").write_text(vendored)

    def once(prefix: list[str]) -> float:
        shutil.rmtree("drp/target", ignore_errors=True)
        return from_inside(prefix, *"cargo build -q --offline --manifest-path drp/Cargo.toml -p drp-enforcer".split())

    compare("A cargo build, s", 1, 5, once)


def git() -> None:
    for number in range(50_000):
        file = Path(f"tree/{number // 1000}/{number // 20}/{number}")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("text\n")
    commit = "-c user.name=B -c user.email=b@example.com -c gc.auto=0 commit -qm all"
    for command in ["init -q", "add .", commit]:
        run("git", "-C", "tree", *command.split())
    time.sleep(2)
    compare("`git status` on 50,000 files, ms", 1e-3, 15, lambda prefix: from_inside(prefix, "git", "-C", "tree", "status"))


def memory() -> None:
    """Proportional set size, so a page that two of them share counts once."""
    stop_daemon()
    with subprocess.Popen([*sandboxes["drp"], "sh", "-c", "echo $PPID; cat"], stdin=-1, stdout=-1) as session:
        supervisor = int(session.stdout.readline())
        relays = [int(pid) for pid in run("pgrep", "-P", str(daemon_pid())).split()]
        rollups = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in [daemon_pid(), supervisor, *relays]]
    total = sum(int(rollup.split("\nPss:")[1].split()[0]) for rollup in rollups)
    row("Daemon, relay and supervisor, MiB", only_drp(total / 1024))


with tempfile.TemporaryDirectory(prefix="drp-bench-", dir="/var/tmp") as directory:
    root = Path(directory)
    sandboxes = prepare(root)
    Path("timed").write_text(TIMED)
    print("| |", " | ".join(sandboxes), "|\n|---|" + "--:|" * len(sandboxes))
    try:
        for part in [launches, opens, build, git, memory]:
            if not wanted or part.__name__ in wanted:
                part()
    finally:
        stop_daemon()
