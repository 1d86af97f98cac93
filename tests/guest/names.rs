//! Host names: the resolver and the relay. Every name leads to a server inside the guest.

use std::fs;
use std::io::{ErrorKind, Read as _, Write as _};
use std::net::{Shutdown, TcpListener};

use crate::harness::internet::{self, CERTIFICATE, FILES, questions_with};
use crate::harness::{Agent, Case, ROOT, by_enforcer, daemon, eventually};

fn online(case: Case) -> Case {
    internet::ensure_running();
    case
}

#[needs(each_kernel, slow)]
fn curl_git_python_and_node_reach_a_granted_name_over_both_families() {
    let case = online(Case::new());
    case.sh(&format!(
        "git init -q {FILES}/https; cd {FILES}/https; echo cloned >file; git add .
         git -c user.name=n -c user.email=e commit -qm m; git update-server-info"
    ))
    .ok();
    case.issue("--run /usr --write . --connect four.site.test:443 --connect six.site.test:443 --connect four.site.test:80");
    let python = "import http.client, sys
for host in sys.argv[1:]:
    c = http.client.HTTPSConnection(host); c.request('GET', '/whoami'); print(c.getresponse().read().decode())";
    let node = "for (const [index, host] of process.argv.slice(1).entries())
        require('https').get(`https://${host}/whoami`, r => r.on('data', d => require('fs').writeFileSync('node' + index, d + '\\n')))";
    let ran = case.sh_in_session(&format!(
        r#"export SSL_CERT_FILE={CERTIFICATE} GIT_SSL_CAINFO={CERTIFICATE} NODE_EXTRA_CA_CERTS={CERTIFICATE}
           curl -sS --cacert {CERTIFICATE} -w ' %{{remote_ip}}\n' https://{{four,six}}.site.test/whoami http://four.site.test/whoami
           python3 -ISc "{python}" {{four,six}}.site.test
           node -e "$(cat <<'END'
{node}
END
)" {{four,six}}.site.test; cat node0 node1
           for host in four six; do git clone -q https://$host.site.test/https/.git $host; cat $host/file; done"#
    ));
    let (four, six) = ("four.site.test at 192.0.2.1", "six.site.test at 2001:db8::1");
    let by_curl = format!("{four} 192.0.2.1\n{six} 2001:db8::1\n{four} 192.0.2.1\n");
    assert_eq!(ran.ok(), format!("{by_curl}{four}\n{six}\n{four}\n{six}\ncloned\ncloned\n"));
    let denials = case.denials();
    assert!(denials.iter().all(|denial| denial.contains(" file://")), "{denials:#?}");
}

#[needs(one_kernel)]
fn git_over_ssh_uses_the_known_hosts_and_the_users_agent_but_not_the_keys() {
    let case = online(Case::new());
    case.sh_as(ROOT, "echo /bin/bash >/etc/shells; dropbearkey -t ed25519 -f ../host | grep ^ssh- >../host.pub; dropbear -s -r ../host -p 22").ok();
    // A user daemon must start with the case's home, which has the trusted key.
    daemon::ensure_running();
    let as_dev = |script: &str| {
        case.sh(&format!("export HOME=/home/dev SSH_AUTH_SOCK={}/agent; {script}", case.root))
    };
    as_dev(
        "mkdir -m 700 ~/.ssh; ssh-keygen -qt ed25519 -N '' -f ~/.ssh/work; cp ~/.ssh/work.pub ~/.ssh/authorized_keys
         echo \"*.site.test $(cat ../host.pub)\" >~/.ssh/known_hosts
         echo BatchMode yes >~/.ssh/config
         ssh-agent -a $SSH_AUTH_SOCK >/dev/null; ssh-add -q ~/.ssh/work; git init -q --bare ~/remote
         git init -q; git -c user.name=n -c user.email=e commit -qm pushed --allow-empty
         drpctl issue $ENFORCER --yes --key ../home/.config/drp/key --instructions ../task.md --for 1h --run /usr --write . \
            --connect git.site.test:22 --connect six.site.test:22 --connect $SSH_AUTH_SOCK --read ~/.ssh/work",
    )
    .ok();
    as_dev("drpctl launch -- git push -q git.site.test:remote HEAD:refs/heads/main").ok();
    assert!(
        as_dev("drpctl launch -- git ls-remote six.site.test:remote")
            .ok()
            .contains("refs/heads/main")
    );
    for denied in
        ["cat /home/dev/.ssh/work", "touch /home/dev/.ssh/known_hosts", "ssh 192.0.2.1 true"]
    {
        assert_ne!(as_dev(&format!("drpctl launch -- {denied}")).code, Some(0), "{denied}");
    }
    as_dev("cat ~/.ssh/work; touch ~/.ssh/known_hosts; ssh -o HostKeyAlias=git.site.test 192.0.2.1 true").ok();
}

#[needs(one_kernel)]
fn another_site_at_the_same_address_is_refused() {
    let case = online(Case::new());
    case.issue("--run /usr --connect one.site.test:443 --connect one.site.test:80 --connect two.site.test:443");
    let curl = |arguments: &str| format!("curl -sS --cacert {CERTIFICATE} {arguments}/whoami");
    // Both names are granted, and both have this address.
    case.sh_in_session(&curl("--connect-to ::one.site.test: https://two.site.test")).ok();
    for denied in [
        curl("https://other.site.test"),
        curl("--connect-to ::one.site.test: https://other.site.test"),
        curl("--insecure --connect-to ::one.site.test: https://192.0.2.1"),
        curl("--insecure https://192.0.2.1"),
        curl("http://two.site.test"),
    ] {
        assert_eq!(case.sh_in_session(&denied).out, "", "{denied}");
        assert!(case.sh(&denied).ok().ends_with(" at 192.0.2.1"), "{denied}");
    }

    let mut agent = case.launch();
    assert_eq!(
        agent.value("get(c := dial('one.site.test', 80), 'One.site.test:80')"),
        "One.site.test:80 at 192.0.2.1"
    );
    let denied = ["get(c, 'other.site.test')", "get(dial('one.site.test', 80), 'other.site.test')"];
    agent.fails("ECONNRESET", &denied);
    case.free().does(&[
        "get(c := dial('one.site.test', 80), 'one.site.test')",
        denied[0],
        denied[1],
    ]);
    case.assert_logged(
        agent,
        &[
            "ACTION_NOT_IN_SCOPE resolve other.site.test",
            "HOST_NAME_MISMATCH tcp://other.site.test:443:connect",
            "HOST_NAME_MISMATCH send TLS with no server name to tcp://one.site.test:443",
            "ACTION_NOT_IN_SCOPE tcp://192.0.2.1:443:connect",
            "ACTION_NOT_IN_SCOPE tcp://two.site.test:80:connect",
            "HOST_NAME_MISMATCH tcp://other.site.test:80:connect",
        ],
    );
}

#[needs(each_kernel)]
fn dns_carries_nothing_out_but_granted_names() {
    let case = online(Case::new());
    case.issue("--connect channel.test:443 --connect '*.wild.channel.test:443' --deny 'tcp://no.wild.channel.test:*'");
    let mut agent = case.launch();
    for (question, answer) in [
        ("ask('ChaNNel.tEst')", "(0, 1)"),
        ("ask('channel.test', 16)", "(0, 0)"),
        ("ask('six.wild.channel.test', 28, '2001:db8::1')", "(0, 1)"),
        ("ask('missing.wild.channel.test')", "(3, 0)"),
        ("ask('secret.channel.test')", "(3, 0)"),
        ("ask('secret!.wild.channel.test')", "(3, 0)"),
        ("ask('no.wild.channel.test')", "(3, 0)"),
    ] {
        assert_eq!(agent.value(question), answer, "{question}");
    }
    let over_tcp = r"c = dial('192.0.2.53', 53); c.send(b'\0\x25id\1\0\0\1' + bytes(6) + b'\6secret\7channel\4test\0\0\1\0\1')";
    // The relay would answer whoever has that port at the address that this claims to be from.
    let forged = "s = socket(AF_INET, SOCK_DGRAM); s.bind(('127.0.0.2', 0)); \
        s.sendmsg([b'x'], [(IPPROTO_IP, 8, bytes([0, 0, 0, 0, 127, 0, 0, 1, 0, 0, 0, 0]))], 0, ('192.0.2.53', 53))";
    case.assert_denied(&mut agent, by_enforcer("EPERM", "EINVAL"), &[forged]);
    agent.does(&[over_tcp, "send(('192.0.2.53', 53))"]);
    assert_eq!(agent.value("c.recv(99)[5] & 15"), "3");

    let names = ["channel.test", "missing.wild.channel.test", "six.wild.channel.test"];
    let forwarded: Vec<String> =
        [1, 28].iter().flat_map(|kind| names.map(|name| format!("{kind} {name}"))).collect();
    assert_eq!(questions_with("channel.test"), forwarded);
    case.free().does(&["ask('Secret.channel.test', 16)"]);
    assert_eq!(questions_with("secret.channel.test"), ["16 Secret.channel.test"]);
    case.assert_logged(
        agent,
        &[
            "ACTION_NOT_IN_SCOPE resolve secret.channel.test",
            "ACTION_EXPLICITLY_DENIED resolve no.wild.channel.test",
            "ACTION_NOT_IN_SCOPE udp://192.0.2.53:53:connect",
        ],
    );
}

#[needs(one_kernel)]
fn a_granted_dns_server_may_be_asked_anything_and_any_host_may_be_resolved() {
    let case = online(Case::new());
    for (index, names) in ["", "--connect some.site.test:80"].iter().enumerate() {
        case.issue(&format!("--connect udp://192.0.2.53:53 {names}"));
        case.launch().does(&[&format!("ask('Open{index}.test', 16)")]);
        assert_eq!(questions_with(&format!("open{index}.test")), [format!("16 Open{index}.test")]);
    }
    case.issue("--connect '*:80'");
    assert_eq!(case.launch().value("get(dial('any.site.test', 80), 'x')"), "x at 192.0.2.1");
}

#[needs(one_kernel)]
fn a_name_that_leads_to_loopback_needs_the_address_granted_too() {
    let case = online(Case::new());
    let fetch = "get(dial('local.site.test', 80), 'local.site.test')";
    case.issue("--connect local.site.test:80");
    let mut agent = case.launch();
    case.assert_denied(&mut agent, "NO_SUCH_HOST", &[fetch]);
    case.assert_denied(&mut agent, "EACCES", &["connect(('127.0.0.1', 80))"]);
    case.assert_logged(
        agent,
        &["PRIVATE_ADDRESS resolve local.site.test to tcp://127.0.0.1:80:connect"],
    );
    case.issue("--connect local.site.test:80 --connect 127.0.0.1:80");
    assert_eq!(case.launch().value(fetch), "local.site.test at 127.0.0.1");
}

#[needs(one_kernel)]
fn a_name_may_be_in_the_hosts_file_or_have_an_address_that_does_not_answer() {
    let case = online(Case::new());
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.sh_as(ROOT, "echo 192.0.2.1 missing-from-dns >>/etc/hosts").ok();
    case.issue(&format!("--connect missing-from-dns:80 --connect both.site.test:{port}"));
    let mut agent = case.launch();
    assert_eq!(
        agent.value("get(dial('missing-from-dns', 80), 'missing-from-dns')"),
        "missing-from-dns at 192.0.2.1"
    );

    // The server is not at the IPv6 address, speaks first, and answers after the client has finished.
    agent.does(&["getaddrinfo(b'both.site.test', 0)", &format!("c = dial('2001:db8::1', {port})")]);
    let (mut connection, _) = server.accept().unwrap();
    connection.write_all(b"hello").unwrap();
    assert_eq!(
        agent.value("c.recv(9), c.sendall(bytes(100000)), c.shutdown(SHUT_WR)"),
        "(b'hello', None, None)"
    );
    assert_eq!(std::io::copy(&mut connection, &mut std::io::sink()).unwrap(), 100_000);
    connection.write_all(b"bye").and_then(|()| connection.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(agent.value("c.recv(9), c.recv(9)"), "(b'bye', b'')");
}

#[needs(one_kernel)]
fn what_a_session_sends_just_before_it_exits_is_delivered() {
    let case = online(Case::new());
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!("--connect last.site.test:{port}"));
    let mut agent = case.launch();
    agent.does(&[&format!("c = dial('last.site.test', {port})")]);
    let (mut connection, _) = server.accept().unwrap();
    agent.does(&["c.sendall(bytes(1000000))"]);
    agent.finish().ok();
    assert_eq!(std::io::copy(&mut connection, &mut std::io::sink()).unwrap(), 1_000_000);
}

#[needs(each_kernel)]
fn revocation_closes_connections_even_if_their_sockets_live_on() {
    let case = online(Case::new());
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!("--connect held.site.test:{port}"));
    let mut agent = case.launch();
    let descriptor = agent.value(&format!("(c := dial('held.site.test', {port})).fileno()"));
    let (mut connection, _) = server.accept().unwrap();
    // A process outside holds a copy of the socket, so killing the session does not close it.
    let mut root = Agent::start(case.command(ROOT, &["python3"]));
    root.does(&[&format!(
        "syscall(438, syscall(434, {}, 0), {descriptor}, 0)",
        agent.value("os.getpid()")
    )]);
    agent.does(&["c.send(bytes([1]))"]);
    connection.read_exact(&mut [0]).unwrap();

    // With no sandbox, a copy of its socket keeps a killed process's connection open.
    let mut free = case.free();
    let descriptor = free.value(&format!("(c := dial('held.site.test', {port})).fileno()"));
    let (mut kept, _) = server.accept().unwrap();
    root.does(&[&format!("syscall(438, syscall(434, {}, 0), {descriptor}, 0)", free.process.id())]);
    free.process.kill().and_then(|()| free.process.wait()).unwrap();

    case.sh("drpctl revoke drp-receipt.json --reason done").ok();
    for (stream, state) in
        [(&mut connection, ErrorKind::ConnectionReset), (&mut kept, ErrorKind::WouldBlock)]
    {
        stream.set_nonblocking(true).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), state);
    }
}

#[needs(each_kernel, bpf, slow)]
fn a_restart_cuts_no_connection_and_fails_no_name() {
    let case = online(Case::alone());
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!("--connect '*.site.test:{port}' --connect '*.site.test:80'"));
    let (mut agent, mut brief) = (case.launch(), case.launch());
    agent.does(&[&format!("c = dial('long.site.test', {port}); c.send(bytes([1]))")]);
    let (mut connection, _) = server.accept().unwrap();
    connection.read_exact(&mut [0]).unwrap();
    let mut downloads = |agent: &mut Agent| {
        connection.write_all(b"more").unwrap();
        assert_eq!(agent.value("c.recv(4)"), "b'more'");
    };

    daemon::stop();
    downloads(&mut agent);
    agent.does(&["get(dial('meanwhile.site.test', 80), 'meanwhile.site.test')"]);
    // What the relay decides meanwhile is logged, even for a session that ends before the restart.
    case.assert_denied(&mut brief, "NO_SUCH_HOST", &["getaddrinfo(b'site.test', 80)"]);
    brief.finish();
    // The first relay is retired by the second daemon, and is still reached by the third.
    daemon::ensure_running();
    eventually(|| case.denials() == ["ACTION_NOT_IN_SCOPE resolve site.test"]);
    downloads(&mut agent);
    daemon::restart_with("");
    downloads(&mut agent);
    // The agent has kept an address that only the first relay looked up.
    agent.does(&["get(dial('192.0.2.1', 80), 'meanwhile.site.test')"]);

    case.sh("drpctl revoke drp-receipt.json --reason done").ok();
    connection.set_nonblocking(true).unwrap();
    assert_ne!(connection.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    daemon::stop();
    eventually(|| daemon::processes("drp-relay").is_empty());
}

#[needs(each_kernel, bpf, slow)]
fn the_relay_has_no_privileges_and_serves_only_what_was_steered_to_it() {
    let case = online(Case::alone());
    let process = format!("/proc/{}", daemon::process("drp-relay"));
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    for expected in [
        "Uid:\t65534\t65534\t65534\t65534",
        "CapPrm:\t0000000000000000",
        "NoNewPrivs:\t1",
        "Seccomp:\t2",
    ] {
        assert!(status.contains(expected), "{status}");
    }
    let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
    let relays = fs::read_dir(format!("{process}/fd"))
        .unwrap()
        .map(|link| fs::read_link(link.unwrap().path()).unwrap());
    let relays: Vec<String> = relays.map(|link| link.display().to_string()).collect();
    let columns = sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let door = columns
        .into_iter()
        .find(|row| row[3] == "0A" && relays.contains(&format!("socket:[{}]", row[9])))
        .unwrap();
    let door = format!("('127.0.0.1', 0x{})", &door[1][9..]);

    case.issue("--connect 'localhost:*' --connect kept.site.test:80");
    let (mut agent, mut free) = (case.launch(), case.free());
    case.assert_denied(&mut agent, "EACCES", &[&format!("connect({door})")]);
    assert_eq!(free.value(&format!("(c := socket()).connect({door}), c.recv(1)")), "(None, b'')");

    // Whoever takes the port of a relay that has died gets no session's traffic.
    let fetch = "get(dial('192.0.2.1', 80), 'kept.site.test')";
    agent.does(&["getaddrinfo(b'kept.site.test', 0)", fetch]);
    daemon::kill();
    daemon::signal("KILL", &daemon::process("drp-relay"));
    eventually(|| daemon::processes("drp-relay").is_empty());
    free.does(&[&format!(
        "s = socket(); s.setsockopt(SOL_SOCKET, SO_REUSEADDR, 1); s.bind({door}); s.listen()"
    )]);
    case.assert_denied(&mut agent, "EACCES", &[fetch, "ask('kept.site.test')"]);

    // The session still has the address, and the next relay works out whose it is.
    daemon::ensure_running();
    assert_eq!(agent.value(fetch), "kept.site.test at 192.0.2.1");
    daemon::signal("KILL", &daemon::process("drp-relay"));
    eventually(|| agent.attempt(fetch).is_ok_and(|answer| answer == "kept.site.test at 192.0.2.1"));
    case.assert_logged(agent, &["RELAY_UNAVAILABLE tcp://192.0.2.1:80:connect"]);
}

#[needs(one_kernel)]
fn a_long_answer_arrives_whole_and_a_reset_after_it_is_passed_on() {
    let case = online(Case::new());
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!("--connect long.site.test:{port}"));
    let mut agent = case.launch();
    let answer = &Vec::from_iter((0..=250).cycle().take(251 * 40_000));
    let receive =
        "got = bytearray(); [got.extend(part) for part in iter(lambda: c.recv(1 << 16), b'')]";
    for is_reset in [false, true] {
        agent.does(&[&format!("c = dial('long.site.test', {port}); c.send(bytes([1]))")]);
        let (mut connection, _) = server.accept().unwrap();
        // Closing a socket with a byte unread resets it.
        if is_reset { connection.peek(&mut [0]) } else { connection.read(&mut [0]) }.unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || connection.write_all(answer).unwrap());
            assert_eq!(agent.attempt(receive).err().as_deref(), is_reset.then_some("ECONNRESET"));
        });
        assert!(is_reset || agent.value("got == bytes(range(251)) * 40000") == "True");
    }
}
