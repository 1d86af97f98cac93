"""The memory of the daemon, its relay and its maps, with sessions that each have a scope of their own."""

import ctypes
import json
import re
import struct
import time
from pathlib import Path

import rig

MIB = 1 << 20


def number(name: str, text: str) -> int:
    found = re.search(rf"^{name}:\s+(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else 0


def processes() -> int:
    """Resident pages, with those that they share counted once. The rings are among the maps."""
    mappings = [
        mapping
        for process in rig.daemons()
        for mapping in re.split(r"\n(?=[0-9a-f]+-)", (process / "smaps").read_text())
    ]
    return 1024 * sum(number("Pss", mapping) for mapping in mappings if "bpf-map" not in mapping)


def maps() -> int:
    """What the kernel says that each map takes, which the daemon or a pin holds."""
    descriptions = [path.read_text() for process in rig.daemons() for path in (process / "fdinfo").iterdir()]
    descriptions += map(describe_pin, Path("/sys/fs/bpf/drp").glob("*/maps/*"))
    sizes = {number("map_id", text): number("memlock", text) for text in descriptions if "map_id" in text}
    return sum(sizes.values())


def describe_pin(pin: Path) -> str:
    system_call, get_object, name = 321, 7, ctypes.create_string_buffer(bytes(pin))
    descriptor = ctypes.CDLL(None).syscall(system_call, get_object, struct.pack("QQ", ctypes.addressof(name), 0), 16)
    with open(descriptor, "rb"):
        return Path(f"/proc/self/fdinfo/{descriptor}").read_text()


def run() -> None:
    rig.start_daemon()
    rig.heading("MiB", ["processes", "maps", "together"])
    launchers = []
    for wanted in 0, 10, 100:
        while len(launchers) < wanted:
            rig.issue(f"--read /srv/other{len(launchers)}")
            launchers.append(rig.start([*rig.DRP, "sleep", "1d"]))
            while len(json.loads(rig.read(["drpctl", "ps", "--json"]))) < len(launchers):
                time.sleep(0.05)
        rig.settle()
        parts = [processes(), maps()]
        rig.row(f"{wanted} sessions", (f"{size / MIB:.1f}" for size in [*parts, sum(parts)]))
    for launcher in launchers:
        launcher.terminate()
        launcher.wait()
