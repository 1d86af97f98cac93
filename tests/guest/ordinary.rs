//! Ordinary work that must succeed in a session, and the limits that it must not loosen.

use crate::decisions::allowed;
use crate::harness::{Agent, Case, ROOT, by_enforcer, eventually};

const PRESET: &str =
    "drpctl issue $ENFORCER --yes --preset coding --instructions ../task.md --for 1h";
const FOREIGN_IPC: &str = "ACTION_NEVER_GRANTED use System V IPC that is not the session's own";

/// Makes a segment, a semaphore and a queue, and returns a line that gives another agent their ids.
fn make_ipc(agent: &mut Agent, key: u32) -> String {
    agent.does(&[&format!(
        "m, s, q = syscall(29, {key}, 4096, 0o1600), syscall(64, {key}, 1, 0o1600), syscall(68, {key}, 0o1600)"
    )]);
    format!("m, s, q = {}", agent.value("m, s, q"))
}

const USE_IPC: [&str; 10] = [
    "syscall(30, m, 0, 0)  # shmat",
    "syscall(31, m, 2, bytearray(128))  # shmctl, IPC_STAT",
    "syscall(65, s, bytes([0, 0, 1, 0, 0, 0]), 1)  # semop",
    "syscall(220, s, bytes([0, 0, 1, 0, 0, 0]), 1, None)  # semtimedop",
    "syscall(66, s, 0, 16, 5)  # semctl, SETVAL",
    "syscall(69, q, b'\\1' + bytes(8), 1, 0)  # msgsnd",
    "syscall(70, q, bytearray(16), 8, 0, 0o4000)  # msgrcv",
    "syscall(31, m, 0, None)  # shmctl, IPC_RMID",
    "syscall(66, s, 0, 0, 0)  # semctl, IPC_RMID",
    "syscall(71, q, 0, None)  # msgctl, IPC_RMID",
];

#[needs(each_kernel)]
fn system_v_objects_serve_only_the_session_that_made_them() {
    let case = Case::new();
    case.issue("");
    let (mut agent, mut neighbour, mut free) = (case.launch(), case.launch(), case.free());

    neighbour.does(&[&make_ipc(&mut agent, 0x6472_7001)]);
    neighbour.fails("EACCES", &USE_IPC);
    assert_eq!(agent.value("syscall(29, 0x64727001, 0, 0) == m"), "True");
    agent.fails("EEXIST", &["syscall(64, 0x64727001, 1, 0o3600)"]);
    agent.fails("EINVAL", &["syscall(29, 0x64727001, 8192, 0)"]);
    agent.does(&USE_IPC);
    // A removed segment has no key, and lasts while it is attached.
    agent.does(&USE_IPC[..1]);
    agent.fails("ENOENT", &["syscall(29, 0x64727001, 0, 0)", "syscall(68, 0x64727001, 0)"]);
    agent.fails("EINVAL", &USE_IPC[2..7]);
    make_ipc(&mut agent, 0);
    agent.does(&USE_IPC);

    agent.does(&[&make_ipc(&mut free, 0x6472_7002)]);
    let looks = [
        "syscall(29, 0x64727002, 0, 0)  # shmget",
        "syscall(31, m & 0x7fff, 15, bytearray(128))  # SHM_STAT_ANY",
        "syscall(66, s & 0x7fff, 0, 18, bytearray(128))  # SEM_STAT",
        "syscall(71, 0, 12, bytearray(128))  # MSG_INFO",
    ];
    let all = [&looks[..], &USE_IPC].concat();
    agent.fails("EACCES", &all);
    free.does(&all);
    case.assert_logged(agent, &[FOREIGN_IPC]);
}

#[needs(one_kernel, landlock)]
fn a_sessions_system_v_objects_are_limited_and_end_with_it() {
    let case = Case::new();
    case.issue("");
    let (mut agent, mut free) = (case.launch(), case.free());
    free.does(&[&make_ipc(&mut agent, 0x6472_7003)]);
    free.does(&USE_IPC[1..7]);
    free.fails("ENOENT", &["syscall(29, 0x64727003, 0, 0)"]);
    agent.fails("ENOSPC", &["[syscall(64, 0, 32000, 0o600) for _ in range(5)]"]);
    agent.fails("ENOSPC", &["[syscall(68, 0, 0o600) for _ in range(1024)]"]);
    agent.finish().ok();
    eventually(|| USE_IPC[1..6].iter().all(|line| free.attempt(line) == Err("EINVAL".to_owned())));
}

#[needs(time)]
fn postgresql_makes_a_database_and_answers_a_query() {
    let case = Case::new();
    case.sh(PRESET).ok();
    let work = "PATH=$(echo /usr/lib/postgresql/*/bin):$PATH; initdb --no-sync -A trust data >/dev/null
        pg_ctl -sw -D data -l log -o \"-k $PWD -h ''\" start; psql -XAth $PWD -c 'select 6 * 7' postgres
        pg_ctl -sw -D data -m immediate stop";
    assert_eq!(case.sh_in_session(work).ok(), "42\n");
    assert!(!case.denials().contains(&FOREIGN_IPC.to_owned()));
}

/// An agent in a network namespace of its own, which reaches this one at `198.51.100.1` and
/// `2001:db8:1::1` through the device `near`.
fn another_machine(case: &Case) -> Agent {
    let mut machine = Agent::start(case.command(ROOT, &["unshare", "--net", "python3"]));
    let pid = machine.value("os.getpid()");
    let set_up = |device: &str, host: u8| {
        format!(
            "ip -batch - <<<$'address add 198.51.100.{host}/24 dev {device}\\naddress add 2001:db8:1::{host}/64 dev {device} nodad\\nlink set {device} up'"
        )
    };
    let (near, far) = (set_up("near", 1), set_up("far", 2));
    case.sh_as(
        ROOT,
        &format!(
            "ip link add near type veth peer name far netns {pid}; {near}; nsenter -n -t {pid} {far}"
        ),
    )
    .ok();
    machine
}

#[needs(each_kernel)]
fn a_server_at_every_address_is_reached_only_over_loopback() {
    // Other tests list the network devices.
    let case = Case::alone();
    case.issue("--listen localhost:* --listen udp://localhost:*");
    let (mut agent, mut free, mut machine) = (case.launch(), case.free(), another_machine(&case));
    let serve = |agent: &mut Agent, udp: u16| {
        let ports = agent.value(&format!(
            "serve(('0.0.0.0', 0)), serve(('::', 0)), serve(('::', {udp}), SOCK_DGRAM)"
        ));
        format!("v4, both, udp = {ports}")
    };
    let (confined, unconfined) = (serve(&mut agent, 20010), serve(&mut free, 20011));
    // Neither of these may undo the limit.
    drop(agent.attempt("servers[1].setsockopt(SOL_SOCKET, SO_BINDTODEVICE, b'')"));
    agent.does(&["syscall(42, servers[2].fileno(), bytes(16), 16)  # connect to AF_UNSPEC"]);

    let connects = |v4: &str, v6: &str| {
        [format!("('{v4}', v4)"), format!("('{v4}', both)"), format!("('{v6}', both)")]
            .map(|peer| format!("connect({peer})"))
    };
    let (far_v4, far_v6) = ("198.51.100.1", "2001:db8:1::1");
    let send_from_afar = format!("send(('{far_v4}', udp)); send(('{far_v6}', udp))");
    machine.does(&[&unconfined]);
    machine.does(&connects(far_v4, far_v6).each_ref().map(String::as_str));
    machine.does(&[&send_from_afar]);
    free.does(&["servers[2].recv(9), servers[2].recv(9)"]);
    machine.does(&[&confined, &send_from_afar, "setdefaulttimeout(0.5)"]);
    let refused = by_enforcer("TIMED_OUT", "ECONNREFUSED");
    machine.fails(refused, &connects(far_v4, far_v6).each_ref().map(String::as_str));
    case.sh_as(ROOT, "ip link delete near").ok();

    for local in [&mut agent, &mut free] {
        local.does(&[&confined]);
        local.does(&connects("127.0.0.1", "::1").each_ref().map(String::as_str));
    }
    agent.does(&["servers[0]._accept(), servers[1]._accept(), servers[1].listen(5)"]);
    free.does(&["socket(AF_INET, SOCK_DGRAM).sendto(b'near', ('127.0.0.1', udp))"]);
    assert_eq!(agent.value("servers[2].recv(9)"), "b'near'");
    agent.finish().ok();
    let listens = Vec::from_iter(allowed(&case).into_keys().filter(|it| it.ends_with(":listen")));
    let hosts = Vec::from_iter(listens.iter().filter_map(|listen| listen.rsplitn(3, ':').last()));
    assert_eq!(hosts, ["tcp://127.0.0.1", "tcp://[::1]", "udp://[::1]"]);
}

#[needs(one_kernel)]
fn a_server_at_every_address_needs_its_port_on_loopback_and_yields_to_a_boundary() {
    let case = Case::new();
    case.issue(
        "--listen localhost:20020-20021 --listen 127.0.0.1:20022 --listen [::1]:20023 \
         --deny deny:listen:tcp://0.0.0.0:20021",
    );
    let mut agent = case.launch();
    agent.does(&["serve(('::', 20020))", "serve(('0.0.0.0', 20022)); servers.pop().close()"]);
    let denied = [
        "serve(('0.0.0.0', 20021))",
        "serve(('::', 20022))",
        "serve(('::', 20023))",
        "serve(('0.0.0.0', 20024))",
        "serve(('192.0.2.1', 0))",
        "socket().listen()",
        "serve(('0.0.0.0', 20020), SOCK_DGRAM)",
    ];
    agent.fails("EACCES", &denied);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE tcp://0.0.0.0:20024:listen"]);
    eventually(|| case.free().attempt(denied[0]).is_ok());
    case.free().does(&denied);
}

#[needs(each_kernel)]
fn a_standard_stream_that_is_a_file_can_be_opened_again_for_the_same_access() {
    let case = Case::new();
    case.sh("cd ../outside; echo in >in; echo old >log; echo old >.env").ok();
    case.issue("--run /usr/bin");
    let work = "echo a >/dev/stderr; cat /dev/stdin >>/dev/stderr";
    case.sh(&format!("drpctl launch -- sh -ec '{work}' <../outside/in 2>>../outside/log")).ok();
    assert_eq!(case.sh("cat ../outside/log").ok(), "a\nin\n");
    assert_eq!(case.denials(), [""; 0]);
    assert!(allowed(&case).keys().all(|action| !action.contains("/outside/")));

    for (command, streams) in [
        ("cat </dev/stdout >/dev/null", ">../outside/log"),
        ("echo x >>/dev/stdin", "<../outside/in"),
        ("echo x >/dev/stdout", ">../outside/.env"),
        ("echo x >../outside/in", ">../outside/log"),
    ] {
        let command = format!("sh -ec '{command}' {streams}");
        case.sh(&format!("drpctl launch -- {command} || exit 9")).fails(9, "Permission denied");
        case.sh(&command).ok();
    }
}

#[needs(one_kernel)]
fn a_sub_agent_opens_again_only_the_streams_that_it_was_given() {
    let case = Case::new();
    case.sh("drpctl key new agent; cp ../task.md .").ok();
    case.issue("--write . --run /usr/bin --delegatee agent.pub");
    case.write(
        "parent.sh",
        "drpctl delegate --yes --key agent --instructions task.md --run /usr/bin >/dev/null 2>&1
         for to in '&1' /dev/null; do
             eval \"drpctl launch --receipt drp-child.json -- sh -c 'echo a >>../outside/log' >$to\"
         done",
    );
    case.sh("drpctl launch -- sh parent.sh >../outside/log || exit 9")
        .fails(9, "Permission denied");
    assert_eq!(case.sh("cat ../outside/log").ok(), "a\n");
}

#[needs(each_kernel, user_namespaces)]
fn a_refused_user_namespace_is_logged() {
    let case = Case::new();
    case.issue("");
    let mut agent = case.launch();
    let denied = [
        "syscall(56, 0x10000011, 0, 0, 0, 0) or os._exit(0)  # clone",
        "syscall(272, 0x10000000)  # unshare",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    case.assert_logged(agent, &["ACTION_NEVER_GRANTED make or use another user namespace"]);
}

#[needs(one_kernel, landlock)]
fn the_supervisor_logs_what_it_refuses_of_terminals_and_limits() {
    let case = Case::new();
    case.issue("--write /dev/ptmx");
    let mut agent = case.launch();
    agent.does(&["syscall(302, sleeper(), 7, None, bytearray(16))  # prlimit, to read one"]);
    let denied = [
        "syscall(16, os.openpty()[1], 0x5423, bytes(4))  # TIOCSETD",
        "syscall(302, os.getpid(), 4, bytes(16), None)  # prlimit, by number",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    let logged = [
        "ACTION_NEVER_GRANTED type into a terminal, or change its line discipline",
        "ACTION_NEVER_GRANTED signal or change a process outside the session",
    ];
    case.assert_logged(agent, &logged);
}

#[needs(time)]
fn gdb_and_strace_start_a_program() {
    let case = Case::new();
    case.write("a.c", "int main(void) { return 7; }");
    case.sh(&format!("gcc -g a.c; {PRESET}")).ok();
    let gdb = "gdb -batch -ex 'break main' -ex run -ex bt -ex continue ./a.out";
    let shown = case.sh_in_session(gdb).ok();
    assert!(shown.contains("#0  main () at a.c:1") && shown.contains("code 07"), "{shown}");
    case.sh_in_session("strace -f sh -c './a.out; exit $?'").exits(7, "execve(\"./a.out\"");
    assert_eq!(case.denials(), [""; 0]);
}

/// The supervisor decides on a program before the exec, and sees its loader only afterwards.
#[needs(each_kernel, landlock)]
fn under_a_debugger_what_was_loaded_is_checked_before_it_can_be_seen() {
    let case = Case::new();
    case.write("a.c", "int main(void) { return 7; }");
    case.sh("cp -L /lib64/ld-linux-x86-64.so.2 ../outside/loader; gcc a.c -o good; echo text >text; chmod +x text
             gcc a.c -o bad -Wl,--dynamic-linker=$PWD/../outside/loader").ok();
    case.write("forker.c", include_str!("scripts/forking_loader.c"));
    case.sh("gcc -static -nostdlib forker.c -o ../outside/forker; gcc a.c -o forks -Wl,--dynamic-linker=$PWD/../outside/forker").ok();
    case.issue("--write . --run .");
    let start = |program: &str| {
        format!(
            "c = os.fork() or [syscall(101, 0, 0, 0, 0), __import__('ctypes').CDLL(None).execv(b'{program}', None), read('a.c'), os._exit(9)]"
        )
    };
    let (wait, go_on) = ("os.waitpid(c, 0)[1]", "syscall(101, 7, c, 0, 0)  # PTRACE_CONT");
    let registers = "syscall(101, 12, c, 0, bytearray(512))  # PTRACE_GETREGS";
    let (memory, detach) = ("touch(f'/proc/{c}/mem', os.O_RDONLY)", "syscall(101, 17, c, 0, 0)");
    let (mut agent, mut free) = (case.launch(), case.free());
    for (agent, program) in [(&mut agent, "good"), (&mut free, "bad")] {
        agent.does(&[&start(program), wait, memory, registers, go_on]);
        assert_eq!(agent.value(wait), (7 << 8).to_string());
    }
    for look in [registers, memory, go_on, detach] {
        agent.does(&[&start("bad"), wait]);
        agent.fails("EACCES", &[look]);
        assert_eq!(agent.value(wait), "9");
    }
    // With SIGTRAP and SIGCHLD blocked it does not stop, and is checked at its first supervised call.
    let block = "syscall(14, 0, (1 << 4 | 1 << 16).to_bytes(8, 'little'), None, 8)";
    agent.does(&[block, &start("bad")]);
    assert_eq!(agent.value(wait), "9");
    // A child that it forks before then gets EPERM.
    agent.does(&[&start("forks")]);
    free.does(&[block, &start("forks")]);
    assert_eq!([agent.value(wait), free.value(wait)], ["256", "0"]);
    // A process whose exec has failed goes on.
    agent.does(&[&start("text")]);
    assert_eq!(agent.value(wait), (9 << 8).to_string());
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///outside/loader:read"]);
}
