"""Running `true` in each sandbox, from start to exit."""

import rig


def run() -> None:
    rig.stop_daemon()
    peers = {
        "No sandbox": rig.median_time(["true"], 5),
        "bubblewrap": rig.median_time([*rig.BUBBLEWRAP, "true"], 5),
        "sandbox-runtime": rig.median_time([*rig.SANDBOX_RUNTIME, "true"], 1),
    }
    rig.start_daemon()
    rig.issue()
    ours = rig.median_time([*rig.DRP, "true"], 5)
    rig.heading("Running true", ["instructions", "drp / this"])
    for label, cost in {**peers, "drp": ours}.items():
        rig.row(label, [rig.millions(cost), f"{ours / cost:.3f}"])
