//! Three hosts on one shared log, with two replicas on PostgreSQL. The second and the third are
//! daemons in namespaces of their own, each with its own programs in the kernel.

use std::fs::{self, File};
use std::process::{Child, Command};

use drp_testkit::{Fleet, Server, signal};
use serde_json::json;

use crate::harness::{Agent, Case, ROOT, Ran, daemon, eventually};

const ISOLATE: &str = r#"
    mkdir /sys/fs/cgroup/$1; echo $$ >/sys/fs/cgroup/$1/cgroup.procs
    exec unshare --mount --cgroup sh -ec '
        umount /sys/fs/cgroup; mount -t cgroup2 own /sys/fs/cgroup; mount -t bpf own /sys/fs/bpf
        mount -t tmpfs -o mode=755 own /run/drp; mount -t tmpfs -o mode=700 own /var/lib/drp
        exec drpd --config /run/$0.toml' $1"#;

/// Another daemon, or with none the guest's own.
struct Host<'a>(&'a Case, Option<Child>);

impl<'a> Host<'a> {
    fn start(case: &'a Case, name: &str, config: &str) -> Self {
        fs::write(format!("/run/{name}.toml"), config).unwrap();
        let output = File::create(format!("/var/log/{name}.log")).unwrap();
        Self(
            case,
            Some(
                Command::new("sh").args(["-ec", ISOLATE, "", name]).stderr(output).spawn().unwrap(),
            ),
        )
    }

    fn command(&self, words: &[&str]) -> Command {
        let Some(daemon) = &self.1 else { return self.0.command(self.0.user, words) };
        let enter = format!(
            "echo $$ >/sys/fs/cgroup$(cut -d: -f3 /proc/{0}/cgroup)/cgroup.procs
             exec nsenter -t {0} --mount --cgroup env -C \"$PWD\" setpriv --reuid=1000 --regid=1000 --clear-groups \"$@\"",
            daemon.id()
        );
        self.0.command(ROOT, &[&["sh", "-c", &enter, ""], words].concat())
    }

    fn sh(&self, script: &str) -> Ran {
        Ran::of(&mut self.command(&["bash", "-ec", script]))
    }

    fn launch(&self) -> Agent {
        Agent::start(self.command(&["drpctl", "launch", "--", "python3"]))
    }

    fn get(&self, route: &str) -> String {
        self.sh(&format!("curl -sS --unix-socket {} http://drpd/{route}", daemon::SOCKET)).ok()
    }
}

impl Drop for Host<'_> {
    /// Its programs go with its namespace.
    fn drop(&mut self) {
        self.1.iter_mut().for_each(|daemon| drop(daemon.kill().and_then(|()| daemon.wait())));
    }
}

#[track_caller]
fn assert_ended(mut agent: Agent, words: &str) {
    // Its input stays open, so only the daemon can have ended it.
    eventually(|| agent.process.try_wait().unwrap().is_some());
    let said = agent.finish().err;
    assert!(said.contains(words), "{said}");
}

#[needs(time, bpf)]
fn hosts_obey_the_shared_log_and_stop_when_they_cannot() {
    let case = Case::alone();
    let fleet = Fleet::new("drpd", true);
    let replicas = [(); 2].map(|()| fleet.replica(""));
    fs::copy(fleet.path("ca.pem"), "/run/ca.pem").unwrap();
    let config = |replica: &Server, more: &str| {
        format!(
            "[log]\nurls = ['{}']\nkey = '{}'\nroots = '/run/ca.pem'\n{more}",
            replica.url,
            fleet.key()
        )
    };
    let (second, third) = (
        Host::start(&case, "second", &config(&replicas[0], "")),
        Host::start(&case, "third", &config(&replicas[1], "max_age_seconds = 20")),
    );
    daemon::restart_with(&format!(
        "metrics = '127.0.0.1:9464'\n{}",
        config(&replicas[0], "interval_seconds = 2")
    ));
    let hosts = [Host(&case, None), second, third];
    eventually(|| {
        let is_up = |name| {
            fs::read_to_string(format!("/var/log/{name}.log")).unwrap().contains("enforcing")
        };
        is_up("second") && is_up("third")
    });
    for (number, host) in hosts.iter().enumerate() {
        host.sh(&format!("drpctl audit keys >../host{number}.json")).ok();
        fleet.drpd(&format!("log enrol {}/host{number}.json", case.root)).unwrap();
    }
    case.issue("--read .");
    case.sh("touch a b c; drpctl launch -- python3").fails(125, "drpd log enrol");
    fleet.drpd("log enrol /run/key.pub").unwrap();

    a_revocation_stops_sessions_on_other_hosts(&hosts, &replicas[1]);
    an_approval_that_another_host_consumed_is_not_released(&case, &fleet, &replicas[1]);
    a_partitioned_host_fails_closed(&hosts, &replicas[1]);

    let (flags, log) = ("--log-roots /run/ca.pem --log", &replicas[0].url);
    case.sh(&format!(
        "drpctl audit anchored --host ../host0.json {flags} {log} >../anchored; drpctl log --verify --since ../anchored
         drpctl audit monitor --once {flags} {log}; curl -sf 127.0.0.1:9464/healthz; curl -s 127.0.0.1:9464/metrics"
    ))
    .succeeds("\ndrp_host_shared_revocations 2\n");

    let agent = hosts[2].launch();
    daemon::stop();
    fleet.sql("DELETE FROM drp_entries WHERE sequence > 0");
    assert_ended(agent, "LOG_FORKED");
    hosts[2].sh("drpctl launch -- python3").fails(125, "split.json has the evidence");
    fs::remove_file("/var/lib/drp/shared.db").unwrap();
}

fn a_revocation_stops_sessions_on_other_hosts(hosts: &[Host<'_>; 3], replica: &Server) {
    let case = hosts[0].0;
    let mut agents = hosts.each_ref().map(Host::launch);
    for agent in &mut agents {
        agent.does(&["read('a')"]);
        case.assert_denied(agent, "EACCES", &["write('a')"]);
    }
    case.sh(&format!("DRP_SOCKET=/nowhere drpctl revoke drp-receipt.json --reason far --log {} --log-roots /run/ca.pem", replica.url)).ok();
    agents.into_iter().for_each(|agent| assert_ended(agent, "RECEIPT_REVOKED"));
    hosts[1].sh("drpctl launch -- python3").fails(125, "RECEIPT_REVOKED");
    case.audit("--accept simulated,untimestamped").succeeds("far");
    assert!(case.log().iter().any(|record| record["payload"]["revocationsAsOf"].is_string()));

    // One that is made on a host is passed on, also to one that has never seen the receipt.
    case.issue("--read .");
    let agent = hosts[1].launch();
    case.sh("drpctl revoke drp-receipt.json --reason near").ok();
    assert_ended(agent, "RECEIPT_REVOKED");
    hosts[2].sh("drpctl launch -- python3").fails(125, "near");
    hosts[2].sh("drpctl check file:///etc/passwd:read").fails(1, "RECEIPT_REVOKED");
}

fn an_approval_that_another_host_consumed_is_not_released(
    case: &Case,
    fleet: &Fleet,
    replica: &Server,
) {
    case.enrol("chief");
    let policy =
        case.policy("files", 1, json!([{"id": "all", "entry": "file://ROOT/project/*:delete"}]));
    case.issue(&format!("--write . --directory ../directory {policy}"));
    let (mut agent, other) = (case.launch(), fleet.member(fleet.client(&[replica])));
    for (name, is_taken) in [("b", false), ("c", true)] {
        let unlink = format!("os.unlink('{name}')");
        agent.fails("EACCES", &[&unlink]);
        let id = case.request_for(&agent.session(), &format!("file://ROOT/project/{name}:delete"));
        let nonce = daemon::get(&format!("/v1/ep/requests/{id}"))["request"]["nonce"].take();
        if is_taken {
            other.consume(nonce.as_str().unwrap()).unwrap();
        }
        case.sh(&format!("drpctl approve --yes {id} --key ../chief")).ok();
        if is_taken {
            case.assert_denied(&mut agent, "EACCES", &[&unlink]);
            assert_eq!(case.states_of(&id), ["REQUESTED", "APPROVED", "EXPIRED"]);
        } else {
            agent.does(&[&unlink]);
            assert!(other.consume(nonce.as_str().unwrap()).is_err());
        }
    }
    agent.finish().ok();
}

fn a_partitioned_host_fails_closed(hosts: &[Host<'_>; 3], its_replica: &Server) {
    let (case, cut_off) = (hosts[0].0, &hosts[2]);
    case.issue("--read .");
    let (mut connected, mut agent) = (hosts[1].launch(), cut_off.launch());
    // With its daemon frozen too, only the kernel's lease can stop it.
    let frozen = [its_replica.id(), cut_off.1.as_ref().unwrap().id()];
    frozen.into_iter().for_each(|process| signal("STOP", process));
    agent.does(&["read('a')"]);
    eventually(|| agent.attempt("read('a')").is_err());
    case.assert_denied(&mut agent, "EACCES", &["read('a')"]);
    signal("CONT", frozen[1]);
    assert_ended(agent, "REVOCATIONS_STALE");
    cut_off.sh("drpctl launch -- python3").fails(125, "REVOCATIONS_STALE");
    cut_off.sh("drpctl doctor").fails(1, "has not had the revocations since");
    assert!(cut_off.get("metrics").contains("\ndrp_host_healthy 0\n"));
    connected.does(&["read('a')"]);
    connected.finish().ok();

    signal("CONT", frozen[0]);
    eventually(|| cut_off.get("healthz") == "ok\n");
}
