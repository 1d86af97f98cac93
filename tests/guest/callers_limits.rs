//! A session keeps the limits of the cgroup that its caller was in.

use std::fs;
use std::path::Path;

use crate::harness::{Agent, Case, ROOT, eventually};

/// An agent that starts in `cgroup`. `launcher` is what comes before `python3`.
fn start_in(case: &Case, cgroup: &str, launcher: &str) -> Agent {
    let script = format!(
        r#"echo $$ >{cgroup}/cgroup.procs; exec setpriv --reuid dev --regid dev --clear-groups {launcher} python3 "$@""#
    );
    Agent::start(case.command(ROOT, &["sh", "-ec", &script, "sh"]))
}

#[needs(each_kernel, bpf, slow)]
fn limits_of_every_level_hold_and_sessions_from_one_cgroup_share_them() {
    let case = Case::new();
    let (slice, unit) = ("/sys/fs/cgroup/limited", "/sys/fs/cgroup/limited/unit");
    let prepare = format!(
        "mkdir -p {unit}; echo +memory +pids +cpu +cpuset | tee /sys/fs/cgroup/cgroup.subtree_control {slice}/cgroup.subtree_control
         echo 64M >{slice}/memory.max; echo 1 >{slice}/cpuset.cpus; echo 12 >{unit}/pids.max; echo 90000 >{unit}/cpu.max"
    );
    case.sh_as(ROOT, &prepare).ok();
    // The receipt's own limits are wider, and must not count.
    case.issue("--memory 1G --processes 100 --out wide.json");
    case.issue("");
    let mut agent = start_in(&case, unit, "drpctl launch --receipt wide.json --");
    let allocate = "os.waitpid(os.fork() or os._exit(len(b'x' * (96 << 20)) % 2), 0)[1]";
    let use_both = "os.sched_setaffinity(0, [0, 1]) or os.sched_getaffinity(0)";
    assert_eq!([agent.value(allocate), agent.value(use_both)], ["9", "{1}"]);

    let mut second = start_in(&case, unit, "drpctl launch --");
    agent.does(&["[sleeper() for _ in range(10)]"]);
    second.fails("EAGAIN", &["sleeper()"]);
    // Outside the unit all of that works, both with no sandbox and in a session.
    for mut control in [case.free(), case.launch()] {
        assert_eq!([control.value(allocate), control.value(use_both)], ["0", "{0, 1}"]);
        control.does(&["[os.kill(pid, 9) for pid in [sleeper() for _ in range(12)]]"]);
    }
    let another = format!("echo $$ >{unit}/cgroup.procs; exec drpctl launch -- python3");
    case.sh_as(ROOT, &another).fails(125, "already have all 12 processes");

    let group = agent.cgroup().parent().unwrap().to_owned();
    assert_eq!(fs::read_to_string(group.join("cpu.max")).unwrap(), "90000 100000\n");
    [agent, second].map(Agent::finish).into_iter().for_each(|ran| drop(ran.ok()));
    eventually(|| !group.parent().is_some_and(Path::exists));
}

#[needs(one_kernel, bpf)]
fn a_restriction_that_cannot_be_kept_refuses_the_launch() {
    let case = Case::alone();
    case.issue("--exec echo");
    let launch = "echo $$ >/sys/fs/cgroup/filesystems/cgroup.procs; drpctl launch -- echo it ran";
    fs::create_dir("/sys/fs/cgroup/filesystems").unwrap();
    // Debian 12's systemd is built without `RestrictFileSystems=`, so this makes the map as it would.
    let restrict = "cd /sys/fs/bpf; PATH=/usr/sbin:$PATH
        bpftool map create magics type hash key 4 value 4 entries 1 name magics
        bpftool map create units type hash_of_maps key 8 value 4 entries 1 name cgroup_hash inner_map pinned magics
        key=$(python3 -ISc 'import os; print(*os.stat(\"/sys/fs/cgroup/filesystems\").st_ino.to_bytes(8, \"little\"))')
        bpftool map update pinned units key $key value pinned magics";
    case.sh_as(ROOT, launch).succeeds("it ran");
    case.sh_as(ROOT, restrict).ok();
    let refused = case.sh_as(ROOT, launch);
    let unconfined = case.sh_as(ROOT, &launch.replace("drpctl launch --", "env"));
    case.sh("drpctl launch -- echo it ran").succeeds("it ran");
    case.sh_as(ROOT, "rm /sys/fs/bpf/{units,magics}").ok();
    refused.fails(125, "`RestrictFileSystems=` cannot be kept");
    unconfined.succeeds("it ran");
}
