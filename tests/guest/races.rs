//! A second thread swaps what a call names while the landlock enforcer's supervisor handles it.

use crate::harness::{Case, is_in_guest};

/// Serves both sides of each race. A datagram for the other port, or a signal, makes `b/new`.
const OUTSIDE: &[&str] = &[
    "import signal, threading",
    "granted, other = serve(('127.0.0.1', 0)), serve(('127.0.0.1', 0)); serve('a/socket'); serve('b/socket')",
    "serve(('127.0.0.1', granted), SOCK_DGRAM); serve(('127.0.0.1', other), SOCK_DGRAM)",
    "forever = lambda step: threading.Thread(target=lambda: any(step() and 0 for _ in iter(int, 1)), daemon=True).start()",
    "[forever(lambda server=server: os.close(server._accept()[0])) for server in servers[:4]]",
    "forever(lambda: (servers[5].recv(9), write('b/new')))",
    "signal.signal(signal.SIGWINCH, lambda *_: write('b/new'))",
];

/// Each race must leak with no sandbox, which shows that it can be won, and must hold in a session.
fn assert_nothing_leaks(case: &Case, calls: &str) {
    case.write("../races.c", include_str!("scripts/races.c"));
    case.sh("gcc -O1 -pthread ../races.c -o races; mkdir -p {a,b}/dir c; touch {a,b,c}/file; ln -s b to-b
             cp /usr/bin/true a/program; cp /usr/bin/false b/program").ok();
    let mut outside = case.free();
    outside.does(OUTSIDE);
    if calls.contains("xattr") {
        outside.does(&["os.setxattr('b/file', 'user.secret', b'1')"]);
    }
    let [granted, other, pid] = ["granted", "other", "os.getpid()"].map(|name| outside.value(name));
    case.issue(&format!(
        "--write . --run . --deny 'deny:*:file://'$PWD'/b/**' --deny 'deny:write:file://'$PWD'/c/**' \
         --allow unix://$PWD/'*'/socket:connect \
         --connect 127.0.0.1:{granted} --connect udp://127.0.0.1:{granted} \
         --listen 127.0.0.2:{granted} --listen udp://127.0.0.2:{granted}"
    ));
    let rounds = if is_in_guest() { 10 } else { 150 };
    for (launcher, expected) in [("drpctl launch --", " held"), ("", " leaked")] {
        let outcomes =
            case.sh(&format!("{launcher} ./races {rounds} {granted} {other} {pid} {calls}")).ok();
        assert!(outcomes.lines().all(|line| line.ends_with(expected)), "{outcomes}");
        assert!(calls.split(' ').all(|call| outcomes.contains(&format!("{call} "))), "{outcomes}");
    }
}

#[needs(each_kernel, landlock, each_abi)]
fn no_file_is_opened() {
    assert_nothing_leaks(&Case::new(), "read list overwrite create inotify");
}

#[needs(each_kernel, landlock)]
fn no_entry_is_made_moved_or_removed() {
    let calls = "mkdir mknod symlink link-to link-from rename-to rename-from unlink rmdir";
    assert_nothing_leaks(&Case::new(), calls);
}

#[needs(each_kernel, landlock)]
fn no_size_mode_owner_or_time_is_changed() {
    assert_nothing_leaks(
        &Case::new(),
        "truncate chmod chown utimens fchmod fchown futimens chattr",
    );
}

/// tmpfs has users' attributes only from Linux 6.6.
#[needs(one_kernel, landlock)]
fn no_extended_attribute_is_read_or_changed() {
    assert_nothing_leaks(&Case::new(), "setxattr fsetxattr removexattr getxattr listxattr");
}

#[needs(each_kernel, landlock, each_abi)]
fn no_program_is_started() {
    assert_nothing_leaks(&Case::new(), "exec");
}

#[needs(each_kernel, landlock)]
fn no_peer_or_process_is_reached() {
    let calls = "bind-unix connect-unix connect listen bind-udp sendto sendmsg pidfd-signal";
    assert_nothing_leaks(&Case::new(), calls);
}
