"""What the hooks add to a system call, and what Landlock does."""

import json
from collections.abc import Sequence

import rig

TREE = rig.PROJECT / "source/module/component/detail"
FILES = 2000
COLUMNS = ["open and close", "unlink and create", "their mean"]


def measure(prefix: Sequence[str] = (), files: int = FILES, mode: str = "plain") -> list[int]:
    rig.settle()
    return json.loads(rig.read([*prefix, *rig.PROBE, mode, str(TREE), str(files)]))


def added(label: str, costs: list[int], baseline: list[int]) -> list[int]:
    differences = [cost - base for cost, base in zip(costs, baseline)]
    rig.row(label, (f"{difference:+,}" for difference in differences))
    return differences


def ratios(label: str, ours: list[int], theirs: list[int]) -> None:
    rig.row(label, (f"{one / other:.2f}" for one, other in zip(ours, theirs)))


def run() -> None:
    rig.shell(f"mkdir -p {TREE}; cd {TREE}; touch file{{00000..{10 * FILES:05}}}")
    rig.stop_daemon()
    rig.heading("Instructions in a call", COLUMNS)
    baseline = measure()
    rig.row("No sandbox", (f"{cost:,}" for cost in baseline))
    landlock = added("Landlock", measure(mode="landlock"), baseline)

    rig.start_daemon()
    added("drp, outside any session", measure(), baseline)
    rig.issue()
    usual = added("drp", measure(rig.DRP), baseline)
    many_files = added(f"drp, {10 * FILES:,} files", measure(rig.DRP, 10 * FILES), baseline)
    rig.issue("--allow=file:///srv/other/tree{1..10000}:read")
    many_rules = added("drp, 10,000 more rules", measure(rig.DRP), baseline)
    ratios("drp / Landlock", usual, landlock)
    ratios("ten times the files / usual", many_files, usual)
    ratios("10,000 more rules / usual", many_rules, usual)
    rig.issue()
    rig.as_root(f"/bin/busybox mount --bind {rig.PROJECT} {rig.PROJECT}")
    added("drp, across a mount", measure(rig.DRP), baseline)
    rig.as_root(f"/bin/busybox umount -l {rig.PROJECT}")
    rig.shell("rm -r source")
    starts()


def starts() -> None:
    """The program is busybox with zeros after it, outside the project, and granted by its hash."""
    program = rig.HOME / "true"
    rig.shell(f"cp /bin/busybox {program}; truncate -s 100M {program}")
    rig.heading("Starting a 100 MiB program", ["first", "again"])

    def twice(label: str, prefix: Sequence[str]) -> None:
        rig.row(label, map(rig.millions, json.loads(rig.read([*prefix, *rig.PROBE, "start", str(program)]))))

    rig.stop_daemon()
    twice("No sandbox", [])
    for label, configuration in ("drp", ""), ("drp, hashing in the daemon", "hash_in_daemon = true"):
        rig.start_daemon(configuration)
        rig.issue(f"--exec {program}")
        twice(label, rig.DRP)
    program.unlink()
