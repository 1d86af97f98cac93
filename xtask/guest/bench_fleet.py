"""Measures from sending a revocation to the log until the agent is dead, which is after the kernel refuses it.

It runs in a guest where a nanosecond is an instruction, and one processor serves the log and the host. The clock jumps
while that waits for a file of the machine outside, so nothing that is timed touches one.
"""

import os
import select
import socket
import subprocess
import time

ROUNDS = 200
LOG = "http://127.0.0.1:7440"


def shell(script: str) -> str:
    return subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def signed_request(key: str) -> bytes:
    """What `drpctl revoke --log` would send."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        revoke = ["drpctl", "revoke", "drp-receipt.json", "--reason", "done", "--log", url, "--log-key", key]
        user, request = subprocess.Popen(revoke, stderr=subprocess.DEVNULL), b""
        with server.accept()[0] as connection:
            while not request.endswith(b"}"):
                request += connection.recv(1 << 16)
    user.wait()
    return request


def revoke_one(key: str, number: int) -> int:
    shell(f"echo Round {number}. >task.md; drpctl issue --yes --instructions task.md --for 7d --read . --run .")
    command = ["drpctl", "launch", "--", "./busybox", "sh", "-c", "echo $$; exec ./busybox sleep 1d"]
    launcher = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    agent, request = os.pidfd_open(int(launcher.stdout.readline())), signed_request(key)
    time.sleep(0.5)
    start = time.monotonic_ns()
    with socket.socket() as user:
        user.connect(("127.0.0.1", 7440))
        user.sendall(request)
        select.select([agent], [], [])
        taken = time.monotonic_ns() - start
    os.close(agent)
    assert b"RECEIPT_REVOKED" in launcher.communicate()[1]
    return taken


def main() -> None:
    os.makedirs("/srv/project")
    os.chdir("/srv/project")
    key = shell("drpd log key")
    subprocess.Popen(["drpd", "serve-log"], stderr=subprocess.DEVNULL)
    shell(f"""mkdir -p /etc/drp; echo "log = {{urls = ['{LOG}'], key = '{key}'}}" >/etc/drp/drpd.toml
        cp /bin/busybox .; /src/xtask/guest/with-drpd drpctl key new
        drpctl trust add ~/.config/drp/key.pub --user 0; drpd log enrol ~/.config/drp/key.pub <(drpctl audit keys)""")
    times = sorted(revoke_one(key, number) for number in range(ROUNDS))
    median, worst = (times[ROUNDS * percent // 100] / 1e6 for percent in (50, 99))
    print(f"From the request to the agent's death: {median:.1f} ms, and {worst:.1f} ms at the 99th percentile")


main()
