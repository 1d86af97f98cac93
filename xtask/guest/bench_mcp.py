"""Measures what the MCP proxy adds to a call. It runs in a guest where a nanosecond is an instruction.

The one processor also signs and writes the log, so a call that meets that work waits for it.
"""

import json
import os
import subprocess
import sys
import time

SELF = [sys.executable, "-IS", "/srv/project/bench_mcp.py"]
SERVER = [*SELF, "serve"]
TEXT = "    let total = items.iter().map(|item| item.price * item.count).sum::<u64>();\n"
CALLS = 1000
PAUSE = 0.03


def serve() -> None:
    for line in sys.stdin:
        print(json.dumps({"jsonrpc": "2.0", "id": json.loads(line)["id"], "result": {"content": []}}), flush=True)


def times(command: list[str], size: int, calls: int, pause: float) -> list[int]:
    """The time of each call, in order of length."""
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    arguments = {"path": "/srv/project/src/main.rs", "content": (TEXT * size)[:size]}
    taken = []
    for number in range(calls + 1):
        call = {"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": {"name": "write", "arguments": arguments}}
        line = json.dumps(call).encode() + b"\n"
        start = time.monotonic_ns()
        server.stdin.write(line)
        server.stdin.flush()
        answer = server.stdout.readline()
        taken.append(time.monotonic_ns() - start)
        assert json.loads(answer)["result"] == {"content": []}, answer
        time.sleep(pause)
    server.communicate()
    # The first waited for the server to start.
    return sorted(taken[1:])


def measure(label: str, proxy: list[str], size: int, calls: int, pause: float) -> None:
    direct, proxied = times(SERVER, size, calls, pause), times(proxy, size, calls, pause)
    added = [proxied[calls * percent // 100] - direct[calls // 2] for percent in (50, 99)]
    print(f"{label:<40}" + "".join(f"{nanoseconds / 1e6:>12.2f} ms" for nanoseconds in added), flush=True)


def main() -> None:
    os.makedirs("/srv/project")
    os.chdir("/srv/project")
    prepare = f"""cp {__file__} .; echo Measure. >task.md
        /src/xtask/guest/with-drpd drpctl key new; drpctl trust add ~/.config/drp/key.pub --user 0
        drpctl issue --yes --instructions task.md --for 7d --read . --run /usr/bin --connect /srv/socket \\
            --allow mcp://it/write:call --rate mcp://it/write:call=100000/h --internal example.com"""
    subprocess.run(["bash", "-ec", prepare], check=True, stdout=subprocess.DEVNULL)
    gateway = subprocess.Popen(["drpctl", "mcp", "--name", "it", "--listen", "/srv/socket", *SERVER], stderr=subprocess.PIPE)
    gateway.stderr.readline()
    inside = ["drpctl", "mcp", "--name", "it", *SERVER]
    print(f"{'Added to a call':<40}{'median':>15}{'99th percentile':>16}")
    measure("200 bytes", inside, 200, CALLS, PAUSE)
    measure("200 bytes, through a gateway", "drpctl launch -- drpctl mcp --connect /srv/socket".split(), 200, CALLS, PAUSE)
    measure("200 bytes, with no pause between calls", inside, 200, CALLS, 0)
    for label, size, calls in [("10 KB", 10**4, 200), ("100 KB", 10**5, 100), ("1 MB", 10**6, 10)]:
        measure(label, inside, size, calls, PAUSE)


serve() if sys.argv[1:] == ["serve"] else main()
