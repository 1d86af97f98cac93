//! The landlock enforcer's supervisor: what keeps it out of reach, and the calls that it must get right.

use crate::harness::{Agent, Case, DEV, daemon, eventually, is_alive};

const EVERYTHING: &str = "--write / --run / --connect unix:///** --connect '*:*' --listen '*:*'";

/// Forks twice, and returns the number of the orphan.
const ORPHAN: &str = "r, w = os.pipe(); os.waitpid(os.fork() or os._exit(not os.write(w, b'%d' % sleeper())), 0); orphan = int(os.read(r, 9))";

#[needs(each_kernel, landlock, each_abi)]
fn no_grant_reaches_the_supervisor_or_the_daemon() {
    let case = Case::new();
    case.issue(EVERYTHING);
    let (mut agent, own) = (case.launch(), case.user_daemon(DEV));
    let (supervisor, state, runtime) =
        (agent.value("os.getppid()"), own.state(), own.socket().replace("/drpd.sock", ""));
    let files = [
        format!("touch('{state}/daemon.key', os.O_RDONLY)"),
        format!("touch('{state}/log.db', os.O_RDWR)"),
        format!("os.listdir('{runtime}/private')"),
        format!("connect('{runtime}/private/sock')"),
        format!("write('{runtime}/planted')"),
        "touch('../home/.config/drp/key.pub', os.O_WRONLY)".to_owned(),
        "write('../home/.config/drp/drpd.toml', '')".to_owned(),
        format!("os.listdir('/proc/{supervisor}/fd')"),
        format!("os.listdir('/proc/{supervisor}/task/{supervisor}/cwd')"),
        format!("read('/proc/{supervisor}/environ')"),
        format!("touch('/proc/{supervisor}/oom_score_adj', os.O_WRONLY)"),
    ];
    case.assert_denied(&mut agent, "EACCES", &files.each_ref().map(String::as_str));
    agent.fails("EACCES", &[&format!("touch('/proc/{supervisor}/mem', os.O_RDWR)")]);
    agent.fails("EXDEV", &["os.rename('../home/.local', '../home/moved')"]);
    for pid in [supervisor, own.pid().unwrap(), agent.process.id().to_string()] {
        let calls = [
            format!("os.kill({pid}, 18)"),
            format!("syscall(234, {pid}, {pid}, 18)  # tgkill"),
            format!("syscall(424, syscall(434, {pid}, 0), 18, 0, 0)  # pidfd_send_signal"),
        ];
        case.assert_denied(&mut agent, "EPERM", &calls.each_ref().map(String::as_str));
        agent.fails(
            "EPERM",
            &[&format!("syscall(438, syscall(434, {pid}, 0), 0, 0)  # pidfd_getfd")],
        );
    }

    // The launcher and the supervisor share its process group, and are not signalled with it.
    let mut agent =
        Agent::start(case.command(DEV, &["setsid", "drpctl", "launch", "--", "python3"]));
    agent.does(&[
        "import signal; got = []; signal.signal(10, lambda *_: got.append(1))",
        "os.kill(0, 10); time.sleep(0.5)",
    ]);
    assert_eq!(agent.value("got"), "[1]");
}

#[needs(each_kernel, landlock)]
fn a_process_cannot_shed_its_tag_or_hide_its_memory() {
    let case = Case::new();
    case.issue("--read .");
    let limit = "b = bytearray(16); syscall(302, 0, 10, None, b)";
    let attempts = [
        limit,
        "before = bytes(b)",
        "syscall(160, 10, bytes(16))",
        limit,
        "syscall(157, 4, 0, 0, 0, 0)",
    ];
    for (mut agent, expected) in [(case.launch(), "(True, 1)"), (case.free(), "(False, 0)")] {
        agent.does(&attempts);
        assert_eq!(agent.value("before == b, int(os.stat('/proc/self/fd').st_uid != 0)"), expected);
        agent.does(&["os.listdir('.')"]);
    }
}

#[needs(each_kernel, landlock, each_abi)]
fn once_it_is_killed_nothing_is_allowed_and_every_process_ends() {
    let case = Case::new();
    case.issue(EVERYTHING);
    let mut agent = case.launch();
    let listener = "syscall(317, 1, 8, struct.pack('HP', 1, ctypes.addressof(allow)))";
    let prepare = "import ctypes, struct; allow = ctypes.create_string_buffer(struct.pack('HBBI', 6, 0, 0, 0x7fff0000))";
    agent.does(&[
        prepare,
        ORPHAN,
        "syscall(157, 1, 0, 0, 0, 0)  # no signal at the parent's death",
    ]);
    let actions = [
        "read('/etc/passwd')",
        "write('new')",
        "socket()",
        "os.kill(orphan, 0)",
        "os.mkdir(str(time.time()))",
    ];
    agent.does(&actions);
    let processes = ["os.getpid()", "orphan"].map(|pid| agent.value(pid));

    // The daemon and the launcher would end the session at once.
    let own = format!("{} {}", case.user_daemon(DEV).pid().unwrap(), agent.process.id());
    daemon::signal("STOP", &own);
    let supervisor = agent.value("os.getppid()");
    daemon::signal("KILL", &supervisor);
    eventually(|| !is_alive(&supervisor));
    agent.fails("ENOSYS", &actions);
    agent.fails("ENOSYS", &[listener, "os.execv('/usr/bin/true', ['true'])"]);
    case.free().does(&[prepare, "syscall(157, 38, 1, 0, 0, 0)", listener]);

    daemon::signal("CONT", &own);
    eventually(|| !processes.iter().any(|pid| is_alive(pid)));
    eventually(|| case.log().iter().any(|record| record["payload"]["type"] == "end"));
}

#[needs(each_kernel, landlock)]
fn an_orphan_is_served_and_ends_with_its_session() {
    let case = Case::new();
    case.issue("--write .");
    let mut agent = case.launch();
    let late =
        "os.fork() or os._exit(os.fork() and os._exit(0) or time.sleep(1) or write('late') or 0)";
    agent.does(&[late, ORPHAN]);
    eventually(|| case.path("late").exists());
    let processes = ["orphan", "os.getppid()"].map(|pid| agent.value(pid));
    agent.finish().ok();
    assert!(!is_alive(&processes[0]));
    eventually(|| !is_alive(&processes[1]));
}

#[needs(each_kernel, landlock)]
fn a_process_that_keeps_forking_ends_with_its_session() {
    let case = Case::new();
    case.write(
        "hop.c",
        "#include <unistd.h>\nint main() { for (;;) if (write(1, \"x\", 1), fork()) _exit(0); }",
    );
    case.sh("gcc -w hop.c -o hop").ok();
    case.issue("--write . --run . --run /usr/bin");
    let length = || std::fs::metadata(case.path("marks")).unwrap().len();
    for _ in 0..5 {
        case.sh_in_session("./hop >marks; until [ $(stat -c %s marks) -gt 50 ]; do :; done").ok();
        let at_the_end = length();
        std::thread::sleep(std::time::Duration::from_millis(200));
        assert_eq!(length(), at_the_end);
    }
}

#[needs(one_kernel, landlock)]
fn the_longest_name_of_a_socket_harms_neither_it_nor_the_daemon() {
    let case = Case::new();
    case.issue("--write .");
    let mut agent = case.launch();
    let bind =
        |letter: char| format!("syscall(49, s.fileno(), b'\\1\\0' + b'{letter}' * 108, 110)");
    agent.does(&["s = socket(AF_UNIX, SOCK_DGRAM)", &bind('a'), "s.getsockname()"]);
    agent.does(&["s = socket(AF_UNIX)", &bind('b'), "s.connect('/run/drp/drpd.sock')"]);
    agent.does(&["time.sleep(0.5)", "read('/etc/passwd')"]);
    agent.finish().ok();
}

#[needs(one_kernel, landlock)]
fn a_link_on_the_way_to_the_daemons_files_cannot_be_replaced() {
    let case = Case::new();
    case.sh("cd ~; mkdir dotfiles; mv .config dotfiles/real; ln -s real dotfiles/config; ln -s dotfiles/config .config").ok();
    case.issue("--write ~");
    let removals = ["os.unlink('../home/dotfiles/config')", "os.unlink('../home/.config')"];
    case.assert_denied(&mut case.launch(), "EACCES", &removals);
}

#[needs(each_kernel, landlock)]
fn a_sub_agent_cannot_reach_its_parent() {
    let case = Case::new();
    case.sh("echo Help. >task; drpctl key new agent").ok();
    case.issue("--write . --run /usr/bin --read /proc --delegatee agent.pub");
    case.sh("drpctl delegate --yes --key agent --instructions task --run /usr/bin --read /proc")
        .ok();
    let nested = "drpctl launch -- drpctl launch --receipt drp-child.json -- python3";
    let mut child = Agent::start(case.command(DEV, &Vec::from_iter(nested.split(' '))));
    let calls = [
        "os.kill(other, 18)",
        "syscall(438, syscall(434, other, 0), 0, 0)",
        "syscall(101, 0x4206, other, 0, 0)",
    ];
    let files = ["touch('/proc/%d/mem' % other, os.O_RDONLY)", "os.listdir('/proc/%d/fd' % other)"];
    child.does(&["other = os.getppid()"]);
    child.fails("EPERM", &calls);
    child.fails("EACCES", &files);
    child.does(&["other = os.fork() or time.sleep(99)"]);
    child.does(&files);
    child.does(&calls);
}

/// Each line has the same result in a session as outside one.
#[track_caller]
fn assert_same(case: &Case, lines: &[&str]) {
    let run = |mut agent: Agent, directory: &str| {
        agent.does(&[&format!("os.mkdir('{directory}'); os.chdir('{directory}')")]);
        Vec::from_iter(lines.iter().map(|line| (line.to_string(), agent.attempt(line))))
    };
    let free = run(case.free(), "free");
    run(case.launch(), "confined")
        .iter()
        .zip(&free)
        .for_each(|(confined, free)| assert_eq!(confined, free));
}

#[needs(each_kernel, landlock)]
fn calls_on_files_behave_as_the_kernels_own() {
    let case = Case::new();
    case.issue("--write . --run .");
    assert_same(
        &case,
        &[
            "os.umask(0o027); write('f'); os.mkdir('d'); os.mkfifo('p'); serve('sock'); serve('d/s')",
            "[oct(os.stat(name).st_mode) for name in ['f', 'd', 'p', 'sock']]",
            "servers[0].getsockname(), os.path.samefile(servers[1].getsockname(), 'd/s')",
            "os.symlink('made', 'dangling'); os.symlink('loop', 'loop'); os.symlink('d', 'to-d')",
            "touch('dangling', os.O_CREAT | os.O_EXCL)",
            "write('dangling'), read('made')",
            "read('loop')",
            "touch('dangling', os.O_NOFOLLOW)",
            "touch('to-d/', os.O_NOFOLLOW)",
            "read('f/')",
            "read('f/x')",
            "read('')",
            "write('d')",
            "write('new/')",
            "write('missing/x')",
            "touch('f', os.O_DIRECTORY)",
            "read('to-d/../f'), read('d/./..//f')",
            "read('x' * 300)",
            "read('x/' * 3000)",
            "syscall(257, -100, 8, 0)",
            "os.open('f', 0, dir_fd=77)",
            "os.mkdir('d/.')",
            "os.mkdir('e//')",
            "os.rmdir('e/.')",
            "os.rmdir('to-d/')",
            "os.unlink('d')",
            "os.unlink('f/')",
            "os.rename('f', 'g/')",
            "os.rename('d', 'd/e')",
            "os.rename('e', 'd')",
            "os.link('d', 'd2')",
            "os.link('dangling', 'hard', follow_symlinks=False), os.readlink('hard')",
            "t = os.open('.', os.O_TMPFILE | os.O_RDWR); os.write(t, b'late')",
            "syscall(265, -100, b'/proc/self/fd/%d' % t, -100, b'named', 0x400), read('named')",
            "write('gone (deleted)', 'a'); g = os.open('gone (deleted)', 0); os.unlink('gone (deleted)')",
            "read('/dev/fd/%d' % g)",
            "read('/proc/self/cwd/f'), read('/proc/thread-self/comm'), read('/proc/self/stat').split()[0] == str(os.getpid())",
            "read('/dev/fd/77')",
            "os.utime('dangling', (1, 2), follow_symlinks=False), os.lstat('dangling').st_mtime, os.stat('made').st_mtime > 9",
            "os.truncate('f', 5), os.stat('f').st_size",
            "os.chmod('f', 0), read('f')",
            "os.get_inheritable(syscall(2, b'made', 0)), os.get_inheritable(os.open('made', 0))",
            "write('script', 'no magic'); os.chmod('script', 0o755); run('./script')",
            "run('./made')",
            "w = syscall(294, 0); syscall(254, w, b'd', 0x100); write('d/seen')",
            "os.read(w, 99)[16:20]",
            "import resource; resource.setrlimit(7, (20, 20)); [os.open('made', 0) for _ in range(20)]",
        ],
    );
    // An unlinked secret is still known by its name.
    case.write(".env", "secret");
    let mut agent = case.launch();
    agent.does(&["held = os.open('.env', os.O_PATH)"]);
    case.sh("rm .env").ok();
    agent.fails("EACCES", &["read('/proc/self/fd/%d' % held)"]);
}

#[needs(each_kernel, landlock)]
fn a_call_that_blocks_holds_up_no_other_and_is_interrupted_by_a_signal() {
    let case = Case::new();
    case.issue("--write . --listen udp://localhost:*");
    assert_same(
        &case,
        &[
            "import signal; os.mkfifo('p')",
            "child = os.fork() or os._exit(time.sleep(0.3) or write('other') or write('p', 'through') or 0)",
            "read('p'), read('other')",
            "signal.signal(14, lambda *_: None); signal.setitimer(0, 2)",
            "syscall(2, b'p', 0)",
            "signal.siginterrupt(14, False); signal.setitimer(0, 0.2)",
            "child = os.fork() or os._exit(time.sleep(1) or write('p', 'restarted') or 0)",
            "os.read(syscall(2, b'p', 0), 99)",
            "u = socket(AF_INET, SOCK_DGRAM); u.bind(('127.0.0.1', 0)); signal.siginterrupt(14, True); signal.setitimer(0, 2)",
            "syscall(45, u.fileno(), bytearray(9), 9, 0, bytearray(16), bytearray(b'\\x10\\0\\0\\0'))",
        ],
    );
}

#[needs(each_kernel, landlock)]
fn sockets_behave_as_the_kernels_own() {
    let case = Case::new();
    case.issue("--write . --listen localhost:* --listen udp://localhost:*");
    assert_same(
        &case,
        &[
            "s, c = socket(AF_INET, SOCK_DGRAM), socket(AF_INET, SOCK_DGRAM); s.bind(('127.0.0.1', 0)); at = s.getsockname()",
            "s.getsockopt(SOL_SOCKET, SO_TYPE), s.getsockopt(SOL_SOCKET, SO_DOMAIN), at[0]",
            "c.sendto(b'first', at), c.sendmsg([b'sec', b'ond'], [], 0, at), s.recv(9)",
            "data, source = s.recvfrom(3, MSG_PEEK)",
            "data, source[1] == c.getsockname()[1], s.recvmsg(3)[:3]",
            "c.getpeername()",
            "c.connect(at), c.getpeername() == at, os.write(c.fileno(), b'third'), s.recvfrom(9)[0]",
            "s.setblocking(False), s.recvfrom(9)",
            "s.close(); s = socket(AF_INET, SOCK_DGRAM); s.bind(at)",
            "t = socket(); t.bind(('127.0.0.1', 0)); at = t.getsockname(); t.close(); t = socket(); t.bind(at); t.listen(); t.listen(9)",
            "c = socket(); c.connect(at); a = t._accept()[0]",
            "c.connect(at)",
            "c.getpeername() == at, c.sendmsg([b'x']), c.close(), os.read(a, 9), os.read(a, 9)",
            "serve('data', SOCK_DGRAM); send('data'); x, y = socketpair(AF_UNIX, SOCK_DGRAM); x.send(b'a'); x.send(b'b')",
            "servers[0].recv(9), y.recv(9)",
            "connect('missing')",
            "connect('\\0missing')",
            "socket(AF_UNIX).bind('data')",
            "syscall(42, 0, bytes(16), 16)",
            "[name for _, name in if_nameindex()]",
        ],
    );
}

#[needs(one_kernel, landlock)]
fn what_it_cannot_check_is_refused() {
    let case = Case::new();
    case.issue("--run /usr/bin --connect udp://localhost:9");
    let mut agent = case.launch();
    let traced = "os.waitpid(os.fork() or [syscall(101, 0, 0, 0, 0), os._exit(-(__import__('ctypes').CDLL(None).execv(b'/usr/bin/true', None)))], 0)[1]";
    // Without the sandbox it stops with SIGTRAP, as a tracee does after an exec.
    assert_eq!([agent.value(traced), case.free().value(traced)], ["256", "1407"]);
    let own_rules = "syscall(444, None, 0, 1)  # landlock_create_ruleset";
    case.assert_denied(
        &mut agent,
        "ENOSYS",
        &[own_rules, "syscall(437, -100, b'/usr', bytes(24), 24)  # openat2"],
    );
    let options = "bytes([7, 7, 4, 0, 0, 0, 0, 0])";
    case.assert_denied(
        &mut agent,
        "EPERM",
        &[&format!("socket().setsockopt(IPPROTO_IP, IP_OPTIONS, {options})")],
    );
    agent.fails("ENOSYS", &["syscall(310, sleeper(), None, 0, None, 0, 0)  # process_vm_readv"]);
    case.assert_logged(agent, &["ACTION_NEVER_GRANTED start a program under a debugger or tracer"]);

    for socket in ["socket(type=SOCK_DGRAM)", "create_server(('127.0.0.1', 0))"] {
        let given = format!(
            "import os, sys; from socket import *; s = {socket}; os.dup2(s.fileno(), 0); os.execvp(sys.argv[1], sys.argv[1:])"
        );
        case.sh(&format!("python3 -ISc \"{given}\" drpctl launch -- true"))
            .fails(125, "descriptor 0 is a datagram or listening socket");
    }
}
