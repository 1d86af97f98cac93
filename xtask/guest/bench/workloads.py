"""A build, and git in a large repository. Each is timed inside the sandbox, without its launch."""

import json
from collections.abc import Sequence

import rig

# The crate of this project that has no dependencies, with its tests.
CRATE = """
cp -r /src/common crate; cd crate
printf '[package]\\nname = "common"\\nedition = "2024"\\n' >Cargo.toml
"""
BUILD = "cd crate; rm -rf target; cargo test --quiet --offline --no-run"
# Twenty files to a directory.
REPOSITORY = """
git init -q --template= {files}; cd {files}
for top in $(seq $(({files} / 1000))); do
    mkdir -p module$top/part{{1..50}}; touch -d yesterday module$top/part{{1..50}}/file{{1..20}}.c
done
git add .; git -c user.name=dev -c user.email=dev@example.com commit -qm Start
"""


def measure(prefix: Sequence[str], script: str) -> list[int]:
    return json.loads(rig.read([*prefix, *rig.PROBE, "work", script]))


def run() -> None:
    rig.stop_daemon()
    rig.shell(CRATE)
    work = {"cargo test --no-run": BUILD}
    for files in 5_000, 50_000:
        rig.shell(REPOSITORY.format(files=files))
        work[f"git status, {files:,} files"] = f"cd {files}; git status"
    plain = {label: measure([], script) for label, script in work.items()}
    rig.start_daemon()
    rig.issue()
    rig.heading("Work", ["no sandbox", "drp", "more by", "without the daemon"])
    for label, script in work.items():
        ours, theirs = measure(rig.DRP, script), plain[label]
        more = (f"{one / other - 1:+.1%}" for one, other in zip(ours, theirs))
        rig.row(label, [rig.millions(theirs[0]), rig.millions(ours[0]), *more])
    rig.as_root(f"cd {rig.PROJECT}; rm -r crate 5000 50000")
