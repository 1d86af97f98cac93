"""Measures from starting `drpctl revoke --log` until the agent is dead, which is after the kernel refuses it.

It runs in a guest where a nanosecond is an instruction, and one processor serves the log, the host and the user.
"""

import os
import select
import subprocess
import time

ROUNDS = 200
LOG = "http://127.0.0.1:7440"


def shell(script: str) -> str:
    return subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def revoke_one(key: str) -> int:
    shell("drpctl issue --yes --instructions task.md --for 7d --run /usr/bin")
    command = ["drpctl", "launch", "--", "sh", "-c", "echo $$; exec sleep 1d"]
    launcher = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    agent = os.pidfd_open(int(launcher.stdout.readline()))
    time.sleep(0.5)
    start = time.monotonic_ns()
    revoke = ["drpctl", "revoke", "drp-receipt.json", "--reason", "done", "--log", LOG, "--log-key", key]
    user = subprocess.Popen(revoke, stdout=subprocess.DEVNULL)
    select.select([agent], [], [])
    taken = time.monotonic_ns() - start
    os.close(agent)
    assert user.wait() == 0 and b"RECEIPT_REVOKED" in launcher.communicate()[1]
    return taken


def main() -> None:
    os.makedirs("/srv/project")
    os.chdir("/srv/project")
    key = shell("drpd log key")
    subprocess.Popen(["drpd", "serve-log"], stderr=subprocess.DEVNULL)
    shell(f"""mkdir -p /etc/drp; echo "log = {{urls = ['{LOG}'], key = '{key}'}}" >/etc/drp/drpd.toml
        echo Measure. >task.md; /src/xtask/guest/with-drpd drpctl key new
        drpctl trust add ~/.config/drp/key.pub --user 0; drpd log enrol ~/.config/drp/key.pub <(drpctl audit keys)""")
    times = sorted(revoke_one(key) for _ in range(ROUNDS))
    median, worst = (times[ROUNDS * percent // 100] / 1e6 for percent in (50, 99))
    print(f"From the command to the agent's death: {median:.1f} ms, and {worst:.1f} ms at the 99th percentile")


main()
