//! Measures a shared log, with its database, its replicas and this load all on one machine.
//! The argument is `drpd`.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

use std::sync::mpsc;
use std::time::{Duration, Instant};

use drp_fleet::Signers;
use drp_fleet::messages::Consumption;
use drp_protocol::json;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use drp_testkit::{Fleet, Member, Server, eventually, revocation_of};

const CLIENTS: usize = 128;
const APPENDS: usize = 100_000;
const REVOCATIONS: usize = 500;
const FOLLOWERS: usize = 1000;

fn main() {
    let drpd = std::env::args().nth(1).unwrap();
    for (name, is_on_postgres, has_witness) in [
        ("SQLite", false, false),
        ("PostgreSQL", true, false),
        ("PostgreSQL and a witness", true, true),
    ] {
        println!("{name}");
        let fleet = Fleet::new(&drpd, is_on_postgres);
        let witness = has_witness.then(|| fleet.witness());
        let settings = witness.as_ref().map_or("", |(.., setting)| setting);
        let replicas =
            Vec::from_iter((0..=u8::from(is_on_postgres)).map(|_| fleet.replica(settings)));
        let signers = Signers::new(
            fleet.key(),
            witness.iter().map(|(_, key, _)| key.clone()).collect(),
            None,
        )
        .unwrap();
        let hosts = [(); 3]
            .map(|()| fleet.member(fleet.client_for(&[replicas.last().unwrap()], signers.clone())));
        append(&fleet, &replicas, &hosts[0]);
        if is_on_postgres {
            let bytes =
                fleet.sql(&format!("SELECT pg_total_relation_size('drp_entries') / {APPENDS}"));
            println!("  {bytes} bytes an entry");
        }
        revoke(&fleet, &replicas[0], &hosts);
        wake(&fleet, &replicas, &hosts[0]);
    }
}

/// Each append is a request of its own, signed beforehand, and answered with its proof once it is durable.
fn append(fleet: &Fleet, replicas: &[Server], Member { host, .. }: &Member) {
    let claim = |number: usize| {
        let (origin, nonce) =
            (host.log_key.verifier().origin().to_owned(), format!("{:032x}", fastrand::u128(..)));
        let body = Consumption { version: V1, host: origin, nonce, claim: number.to_string() };
        json::value(Signed::new(body, &host.daemon_key).unwrap()).to_string()
    };
    let (bodies, roots) = (Vec::from_iter((0..APPENDS).map(claim)), fleet.roots());
    let start = Instant::now();
    std::thread::scope(|scope| {
        for (share, replica) in
            bodies.chunks(APPENDS.div_ceil(CLIENTS)).zip(replicas.iter().cycle())
        {
            let (agent, url) =
                (drp_web::keeping_client(&roots), format!("{}/v1/nonces", replica.url));
            scope.spawn(move || {
                for body in share {
                    let mut answer = agent.post(&url).send(body).unwrap();
                    assert_eq!(
                        (answer.status().as_u16(), answer.body_mut().read_to_vec().is_ok()),
                        (200, true)
                    );
                }
            });
        }
    });
    println!("  {:.0} appends a second", APPENDS as f64 / start.elapsed().as_secs_f64());
}

/// From sending a revocation until the last of three hosts on another replica has verified and kept it.
fn revoke(fleet: &Fleet, replica: &Server, hosts: &[Member; 3]) {
    let (client, user, (told, heard)) = (fleet.client(&[replica]), &hosts[0].host, mpsc::channel());
    let mut times = std::thread::scope(|scope| {
        for Member { follower, .. } in hosts {
            let told = told.clone();
            scope.spawn(move || {
                while follower.status().revocations < REVOCATIONS as u64 {
                    follower
                        .update(Duration::from_secs(25), |_| told.send(Instant::now()).unwrap())
                        .unwrap();
                }
            });
        }
        let one = |_| {
            let request = revocation_of(&user.issue(""), &user.user, false);
            std::thread::sleep(Duration::from_millis(20));
            let start = Instant::now();
            client.revoke(&request).unwrap();
            heard.iter().take(hosts.len()).max().unwrap() - start
        };
        Vec::from_iter((0..REVOCATIONS).map(one))
    });
    times.sort_unstable();
    println!(
        "  a revocation reaches 3 hosts in {:.1?}, and {:.1?} at the 99th percentile",
        times[REVOCATIONS / 2],
        times[REVOCATIONS * 99 / 100]
    );
}

/// Until the last of many connections that are waiting has its answer.
fn wake(fleet: &Fleet, replicas: &[Server], Member { host, .. }: &Member) {
    let (roots, client) = (fleet.roots(), fleet.client(&[&replicas[0]]));
    let (size, request) = (
        client.update(u64::MAX, Duration::ZERO).unwrap().1.tree_size,
        revocation_of(&host.issue(""), &host.user, false),
    );
    let waiting = |replica: &Server| {
        let metrics = fleet.get(replica, "metrics");
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("drp_log_followers ")?.parse::<usize>().ok())
            .unwrap()
    };
    std::thread::scope(|scope| {
        let followers = Vec::from_iter(replicas.iter().cycle().take(FOLLOWERS).map(|replica| {
            let (agent, url) = (
                drp_web::keeping_client(&roots),
                format!("{}/v1/revocations?from={size}&wait=25", replica.url),
            );
            scope.spawn(move || {
                assert!(
                    agent
                        .get(url)
                        .call()
                        .unwrap()
                        .body_mut()
                        .read_to_string()
                        .unwrap()
                        .contains("revokes")
                );
                Instant::now()
            })
        }));
        eventually(|| (replicas.iter().map(waiting).sum::<usize>() == FOLLOWERS).then_some(()));
        std::thread::sleep(Duration::from_secs(1));
        let start = Instant::now();
        client.revoke(&request).unwrap();
        let last = followers.into_iter().map(|follower| follower.join().unwrap()).max().unwrap();
        println!("  and {FOLLOWERS} connections in {:.0?}", last - start);
    });
}
