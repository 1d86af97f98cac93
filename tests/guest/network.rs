//! Peers by address, and Unix sockets. Every server here is one that the test starts.

use crate::harness::{Agent, Case, ROOT, by_enforcer, is_bpf};

/// Starts servers outside the session, and gives both agents their ports under these names.
fn share_servers(server: &mut Agent, servers: &[(&str, &str)]) -> String {
    let ports = servers.iter().map(|(name, arguments)| {
        format!("{name}={};", server.value(&format!("serve({arguments})")))
    });
    let assignments: String = ports.collect();
    server.value(&assignments);
    assignments
}

fn assert_denied(confined: &mut Agent, free: &mut Agent, actions: &[&str]) {
    confined.fails("EACCES", actions);
    free.does(actions);
}

#[needs(each_kernel, each_abi)]
fn connections_reach_only_granted_addresses_and_ports() {
    let case = Case::new();
    let mut free = case.free();
    let ports = share_servers(&mut free, &[("a", "('::', 0)"), ("b", "('::', 0)")]);
    let a = free.value("a");
    case.issue(&format!("--connect 127.0.0.0/30:{a} --connect [::1]:{a} --connect 192.0.2.0/24:{a} --deny tcp://127.0.0.2:*"));
    let mut agent = case.launch();
    agent.does(&[
        &ports,
        "connect(('127.0.0.3', a))",
        "connect(('::1', a))",
        "connect(('192.0.2.1', a))",
    ]);
    agent.does(&["connect(('::ffff:127.0.0.1', a))", "connect(('0.0.0.0', a))"]);
    let denied = [
        "connect(('127.0.0.4', a))",
        "connect(('127.0.0.2', a))",
        "connect(('::ffff:127.0.0.2', a))",
        "connect(('127.0.0.1', b))",
        "connect(('0.0.0.0', b))",
        "connect(('::1', b))",
        "connect(('::', b))",
        "connect(('192.0.2.1', b))",
        "connect(('::ffff:192.0.2.1', b))",
        "connect(('127.0.0.1', a), SOCK_DGRAM)",
    ];
    let fast_open = [
        "socket().sendto(b'x', MSG_FASTOPEN, ('127.0.0.1', b))",
        "socket().sendto(b'x', MSG_FASTOPEN, ('192.0.2.1', b))",
    ];
    agent.fails(by_enforcer("EACCES", "ENOTSUP"), &fast_open);
    free.does(&fast_open);
    assert_denied(&mut agent, &mut free, &denied);
    let b = free.value("b");
    case.assert_logged(
        agent,
        &[
            &format!("ACTION_EXPLICITLY_DENIED tcp://127.0.0.2:{a}:connect"),
            &format!("ACTION_NOT_IN_SCOPE tcp://[::1]:{b}:connect"),
            &format!("ACTION_NOT_IN_SCOPE tcp://192.0.2.1:{b}:connect"),
        ],
    );
}

#[needs(each_kernel)]
fn datagrams_need_a_grant_too() {
    let case = Case::new();
    let mut free = case.free();
    let ports =
        share_servers(&mut free, &[("a", "('::', 0), SOCK_DGRAM"), ("b", "('::', 0), SOCK_DGRAM")]);
    case.issue(&format!("--connect udp://localhost:{}", free.value("a")));
    let mut agent = case.launch();
    agent.does(&[&ports, "send(('127.0.0.1', a))", "send(('::1', a))"]);
    assert_eq!(free.value("servers[0].recv(9)"), "b'x'");
    let denied = [
        "send(('127.0.0.1', b))",
        "send(('::1', b))",
        "send(('::ffff:127.0.0.1', b))",
        "send(('192.0.2.1', a))",
        "connect(('127.0.0.1', b), SOCK_DGRAM)",
        "s = socket(AF_INET, SOCK_DGRAM); syscall(44, s.fileno(), b'x', 1, 0, bytes(2) + b.to_bytes(2) + bytes([192, 0, 2, 1]) + bytes(8), 16)  # AF_UNSPEC",
    ];
    assert_denied(&mut agent, &mut free, &denied);
}

#[needs(each_kernel)]
fn listening_needs_a_grant_and_a_session_reaches_its_own_listeners() {
    let case = Case::new();
    case.issue("--listen localhost:*");
    let (mut agent, mut free, mut neighbour) = (case.launch(), case.free(), case.launch());
    let own = share_servers(
        &mut agent,
        &[
            ("v4", "('127.0.0.1', 0)"),
            ("v6", "('::1', 0)"),
            ("udp", "('127.0.0.1', 0), SOCK_DGRAM"),
        ],
    );
    let reach = ["connect(('127.0.0.1', v4))", "connect(('::1', v6))", "send(('127.0.0.1', udp))"];
    agent.does(&reach);
    agent.does(&["servers[0]._accept()", "servers[2].recv(9)"]);
    agent
        .does(&["c = socket(AF_INET, SOCK_DGRAM); c.connect(('127.0.0.1', udp)); c.send(b'ping')"]);
    assert_eq!(agent.value("servers[2].sendto(*servers[2].recvfrom(9)) and c.recv(9)"), "b'ping'");
    neighbour.does(&[&own]);
    free.does(&[&own]);
    assert_denied(&mut neighbour, &mut free, &reach);

    // The same port at another address, or after the listener has closed, is someone else's.
    free.does(&["serve(('127.0.0.2', v6))"]);
    agent.does(&["servers[1].close()"]);
    free.does(&["serve(('::1', v6))"]);
    let denied = [
        "connect(('127.0.0.2', v6))",
        "connect(('::1', v6))",
        "serve(('192.0.2.1', 0))",
        "serve(('2001:db8::1', 0))",
        "serve(('127.0.0.1', 20000), SOCK_DGRAM)",
    ];
    assert_denied(&mut agent, &mut free, &denied);
}

#[needs(each_kernel, each_abi)]
fn unix_sockets_are_reached_by_grant_or_because_they_are_the_sessions_own() {
    let case = Case::new();
    let mut free = case.free();
    let abstract_name = format!(r"'\0{}'", case.root);
    free.does(&[
        "serve('../outside/granted')",
        "serve('other')",
        "serve('../outside/datagram', SOCK_DGRAM)",
    ]);
    free.does(&[
        &format!("serve({abstract_name})"),
        "os.symlink('other', '../outside/granted-link')",
    ]);
    case.issue("--write . --connect unix://$PWD/../outside/granted");
    let mut agent = case.launch();
    agent.does(&[
        "connect('../outside/granted')",
        "serve('own'); connect('own')",
        r"serve('\0own'); connect('\0own')",
        "a, b = socketpair(AF_UNIX, SOCK_DGRAM); a.send(b'x')",
    ]);
    let denied =
        ["connect('other')", "send('../outside/datagram')", &format!("connect({abstract_name})")];
    assert_denied(&mut agent, &mut free, &denied);
    free.does(&["connect('own')", &format!("connect({abstract_name})")]);
    free.fails("ECONNREFUSED", &[r"connect('\0own')"]);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE unix:///project/other:connect"]);
}

#[needs(each_kernel)]
fn a_socket_made_outside_the_session_cannot_be_pointed_anywhere() {
    let case = Case::new();
    let mut free = case.free();
    let port = free.value("serve(('127.0.0.1', 0))");
    case.issue("");
    let connect = format!(
        "python3 -ISc 'import _socket; _socket.socket(fileno=0).connect((\"127.0.0.1\", {port}))'"
    );
    let with_socket = |command: &str| {
        case.write("command", command);
        case.sh("python3 -ISc 'import _socket, os; s = _socket.socket(); os.dup2(s.fileno(), 0); os.execlp(\"bash\", \"bash\", \"command\")'")
    };
    with_socket(&format!("drpctl launch -- {connect}")).fails(1, "no receipt can grant it");
    with_socket(&connect).ok();
}

/// Under landlock, the launch is refused.
#[needs(each_kernel, bpf)]
fn a_listener_made_outside_the_session_accepts_only_with_a_grant() {
    let case = Case::new();
    let with_listener = "import os, socket, sys
server = socket.create_server(('127.0.0.1', 0))
client = socket.create_connection(server.getsockname())
client.set_inheritable(True)
os.dup2(server.fileno(), 0)
os.execvp(sys.argv[1], sys.argv[1:])";
    case.write("../with_listener.py", with_listener);
    let accept = |prefix: &str| {
        let agent = "python3 -ISc 'import _socket; _socket.socket(fileno=0)._accept()'";
        case.sh(&format!("python3 -IS ../with_listener.py {prefix} {agent}"))
    };
    accept("").ok();
    case.issue("");
    accept("drpctl launch --").fails(1, "listen at 127.0.0.1:");
    case.issue("--listen localhost:*");
    accept("drpctl launch --").ok();
}

#[needs(each_kernel)]
fn a_udp_socket_may_choose_a_granted_port() {
    let case = Case::new();
    case.issue("--listen udp://localhost:20001");
    let mut agent = case.launch();
    agent.does(&["serve(('127.0.0.1', 20001), SOCK_DGRAM)"]);
    case.assert_denied(&mut agent, "EACCES", &["serve(('127.0.0.1', 20002), SOCK_DGRAM)"]);
}

#[needs(each_kernel)]
fn other_kinds_of_socket_cannot_be_made() {
    let mut case = Case::new();
    case.issue("--connect '*:*'");
    case.user = ROOT;
    let mut agent = case.launch();
    agent.does(&["socket(AF_NETLINK, SOCK_RAW, 0)"]);
    let denied = [
        "socket(AF_INET, SOCK_RAW, 1)",
        "socket(AF_PACKET, SOCK_RAW)",
        "socket(AF_INET, SOCK_STREAM, 262)",
        "socket(AF_NETLINK, SOCK_RAW, 15)",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn a_packet_for_a_granted_peer_cannot_be_routed_through_another() {
    let case = Case::new();
    let mut free = case.free();
    let ports = share_servers(&mut free, &[("a", "('::', 0), SOCK_DGRAM")]);
    case.issue(&format!(
        "--connect udp://[2001:db8::1]:{0} --connect udp://192.0.2.1:{0}",
        free.value("a")
    ));
    let mut agent = case.launch();
    agent.does(&[&ports, "send(('2001:db8::1', a))", "send(('192.0.2.1', a))"]);
    let routed = [
        // A segment routing header whose first hop is the guest itself.
        "s = socket(AF_INET6, SOCK_DGRAM); s.setsockopt(IPPROTO_IPV6, IPV6_RTHDR, bytes([0, 4, 4, 1, 1, 0, 0, 0]) + bytes(16) + inet_pton(AF_INET6, '::1')); s.sendto(b'x', ('2001:db8::1', a))",
        // Any IPv4 option is refused, source routes among them. This one records the route.
        "socket(AF_INET, SOCK_DGRAM).sendmsg([b'x'], [(IPPROTO_IP, IP_RETOPTS, bytes([7, 7, 4, 0, 0, 0, 0, 0]))], 0, ('192.0.2.1', a))",
    ];
    // Without IPV6_RECVERR the sender of a dropped packet may hear nothing, so the log is the witness.
    let outcomes = routed.map(|send| agent.attempt(send));
    // A supervisor takes no ancillary data for a datagram at all.
    assert!(is_bpf() || outcomes == ["EPERM", "EINVAL"].map(|errno| Err(errno.to_owned())));
    free.does(&routed);
    agent.finish().ok();
    let dropped = case
        .log()
        .into_iter()
        .filter(|record| record["payload"]["action"] == "send a packet by a route of its own");
    assert_eq!(
        dropped.map(|record| record["payload"]["count"].as_u64().unwrap()).sum::<u64>(),
        by_enforcer(2, 1)
    );
}
