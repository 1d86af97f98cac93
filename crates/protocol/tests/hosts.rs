//! Host names, and the guard against addresses that are not public. Nothing here is sent anywhere.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use drp_common::verdict::Refusal::{Boundary, NotInScope};
use drp_protocol::hosts::{Answer, Hosts, Question, is_public};
use serde_json::json;

fn hosts(grants: &[&str], denied: &[&str]) -> Hosts {
    let grants: Vec<String> = grants.iter().map(|peer| format!("{peer}:connect")).collect();
    let boundaries: Vec<String> = denied.iter().map(|peer| format!("deny:*:{peer}")).collect();
    let hosts: Hosts =
        serde_json::from_value(json!({"grants": grants, "boundaries": boundaries})).unwrap();
    assert_eq!(serde_json::from_value::<Hosts>(json!(hosts)).unwrap(), hosts);
    hosts
}

#[test]
fn loopback_link_local_and_private_addresses_are_not_public_in_any_form() {
    let v4 = "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 100.100.100.200 127.0.0.1 127.255.0.1 168.63.129.16 \
              169.254.169.254 172.16.0.1 172.31.255.255 192.0.0.192 192.168.1.1 198.18.0.1 224.0.0.1 \
              255.255.255.255";
    for address in v4.split(' ') {
        let [a, b, c, d] = address.parse::<std::net::Ipv4Addr>().unwrap().octets();
        let six_to_four = format!("2002:{a:02x}{b:02x}:{c:02x}{d:02x}::1");
        for form in ["", "::ffff:", "::", "64:ff9b::"]
            .map(|head| format!("{head}{address}"))
            .into_iter()
            .chain([six_to_four])
        {
            assert!(!is_public(form.parse().unwrap()), "{form}");
        }
    }
    for address in
        ":: ::1 fe80::1 fec0::1 fc00::1 fd00:ec2::254 ff02::1 64:ff9b:1::1 2001::1".split(' ')
    {
        assert!(!is_public(address.parse().unwrap()), "{address}");
    }
}

#[test]
fn their_neighbours_are() {
    let public = "9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 169.253.0.1 172.15.255.255 172.32.0.0 \
                  192.0.2.1 223.255.255.255 ::ffff:192.0.2.1 64:ff9b::192.0.2.1 2001:db8::1";
    for address in public.split(' ') {
        assert!(is_public(address.parse().unwrap()), "{address}");
    }
}

#[test]
fn a_question_is_forwarded_only_if_some_port_of_the_name_may_be_reached() {
    let hosts = hosts(
        &["tcp://a.test:443", "tcp://*.b.test:1-3", "udp://c.test:123", "tcp://localhost:*"],
        &["tcp://admin.b.test:*", "tcp://half.b.test:0-2"],
    );
    for (name, expected) in [
        ("a.test", Question::Granted),
        ("x.y.b.test", Question::Granted),
        ("half.b.test", Question::Granted),
        ("admin.b.test", Question::Refused(Boundary)),
        ("x.a.test", Question::Refused(NotInScope)),
        ("b.test", Question::Refused(NotInScope)),
        ("xb.test", Question::Refused(NotInScope)),
        ("c.test", Question::Refused(NotInScope)),
    ] {
        assert_eq!(hosts.question(name), expected, "{name}");
    }
}

#[test]
fn only_a_grant_of_any_host_opens_every_question() {
    assert_eq!(hosts(&["tcp://*:443"], &[]).question("a.test"), Question::Open);
    let but_one = |granted| hosts(&[granted], &["tcp://*:1"]).question("a.test");
    assert_eq!(
        ["tcp://*:1", "tcp://*:1-2"].map(but_one),
        [Question::Refused(NotInScope), Question::Open]
    );
    assert_eq!(
        hosts(&["udp://192.0.2.53:53"], &[]).question("a.test"),
        Question::Refused(NotInScope)
    );
}

#[test]
fn a_private_answer_needs_its_address_granted_on_a_port_of_the_name() {
    let answer = |grant: &str, denied: &[&str]| {
        hosts(&["tcp://a.test:400-500", grant], denied)
            .answer("a.test", "10.1.2.3".parse().unwrap())
    };
    for grant in ["tcp://10.0.0.0/8:*", "tcp://10.1.2.3:443", "tcp://*:500-600"] {
        assert_eq!(answer(grant, &[]), Answer::Granted, "{grant}");
    }
    for (grant, denied) in [
        ("tcp://10.1.2.3:22", &[][..]),
        ("udp://10.1.2.3:443", &[]),
        ("tcp://10.1.2.4:443", &[]),
        ("tcp://*:*", &["tcp://10.0.0.0/8:*"]),
    ] {
        let Answer::Private(needed) = answer(grant, denied) else { unreachable!("{grant}") };
        assert_eq!(needed.to_string(), "tcp://10.1.2.3:400");
    }
}
