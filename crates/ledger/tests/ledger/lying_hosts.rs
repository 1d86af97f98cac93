//! Bundles in which every signature holds, from a host that did what it should not have.

use drp_ledger::bundle::verify::{Audit, Caveat, Kind};
use drp_protocol::digest::Digest;
use drp_protocol::log::Event;
use drp_protocol::receipt::Receipt;
use drp_protocol::token::Token;
use drp_testkit::Host;
use jiff::SignedDuration;

use crate::scene::{assert_fault, audit_of, host};

fn after(misdeed: impl FnOnce(&mut Host, &Receipt)) -> Audit {
    let (_directory, mut host) = host();
    let receipt = host.issue("");
    misdeed(&mut host, &receipt);
    audit_of(&host, &receipt)
}

#[test]
fn an_allowed_action_is_held_against_the_receipt() {
    let allowing = |action: &str| {
        after(|host, receipt| _ = host.allow(&mut host.launch(receipt, "agent"), [action]))
    };
    for action in [
        "file:///etc/passwd:write",
        "file:///work/.env:read",
        "file:///proc/1/.env:read",
        "file:///work/tool:run",
        "tcp://other.test:443:connect",
        "tcp://a.granted.test:22:connect",
        "tcp://192.0.2.1:443:connect",
        "tcp://127.0.0.1:80:listen",
        "unix:///run/docker.sock:connect",
        "resolve other.test",
        "file:///work/../etc/passwd:write",
        "call bpf()",
        "file:///proc/kcore:read",
    ] {
        assert_fault(
            allowing(action),
            Kind::Unauthorized,
            &format!("entry 2 allows {action}, which"),
        );
    }
    // Whether these were the session's own, only the kernel knew.
    for action in
        ["file:///proc/7/status:read", "file:///dev/pts/0:write", "tcp://127.0.0.1:80:connect"]
    {
        let audit = allowing(action);
        assert_eq!((audit.scope().granted, audit.scope().on_trust, audit.fault), (0, 1, None));
    }
}

#[test]
fn a_token_must_be_for_this_receipt_and_inside_its_window() {
    const HOURS: SignedDuration = SignedDuration::from_hours(2);
    let with = |change: fn(&mut Token)| {
        after(|host, receipt| drop(host.launch_with(receipt, "agent", change)))
    };
    let changes: [fn(&mut Token); 8] = [
        |token| token.session_id.push('0'),
        |token| token.receipt_hash = Digest::of(""),
        |token| token.scope_hash = Digest::of(""),
        |token| token.boundaries_hash = Digest::of(""),
        |token| token.quote_hash = Digest::of(""),
        |token| token.not_after += HOURS,
        |token| token.anchor += 1,
        |token| token.platform = "intel-tdx".into(),
    ];
    for change in changes {
        assert_fault(with(change), Kind::TokenInvalid, "entry 1 has a token for another");
    }
    assert_fault(with(|token| token.mrenclave = "2".repeat(64)), Kind::QuoteInvalid, "a quote");
    assert_fault(
        with(|token| token.issued_at -= HOURS),
        Kind::Unauthorized,
        "before the receipt was valid",
    );
    assert_fault(
        with(|token| token.issued_at += HOURS),
        Kind::Unauthorized,
        "after the receipt had expired",
    );
}

#[test]
fn nothing_is_allowed_after_revocation_expiry_or_the_end() {
    let revoked = after(|host, receipt| {
        host.revoke(receipt, "");
        host.launch(receipt, "agent");
    });
    assert_fault(revoked, Kind::Unauthorized, "entry 2 is a launch after the receipt was revoked");
    for (minutes, words) in [
        (2, "entry 3 allows an action after the receipt was revoked"),
        (62, "entry 3 allows an action after the receipt had expired"),
    ] {
        let late = after(|host, receipt| {
            let mut run = host.launch(receipt, "agent");
            host.revoke(receipt, "");
            host.skew = SignedDuration::from_mins(minutes);
            host.allow(&mut run, ["file:///work/a:write"]);
        });
        assert_fault(late, Kind::Unauthorized, words);
    }
    let repeated = after(|host, receipt| {
        let run = host.launch(receipt, "agent");
        // This revocation has no timestamp, and says so.
        let tsa = host.tsa.take();
        host.revoke(receipt, "");
        (host.tsa, host.skew) = (tsa, SignedDuration::from_mins(2));
        host.append(run.signer.entry(Event::Repeats { repeats: Vec::new(), until: host.now() }));
    });
    assert_fault(
        repeated,
        Kind::Unauthorized,
        "entry 3 allows an action after the receipt was revoked",
    );
    let early = after(|host, receipt| {
        let mut run = host.launch(receipt, "agent");
        host.skew = SignedDuration::from_mins(-2);
        host.allow(&mut run, ["file:///work/a:write"]);
    });
    assert_fault(
        early,
        Kind::Unauthorized,
        "entry 2 allows an action before its session was launched",
    );
    let ended = after(|host, receipt| {
        let mut run = host.launch(receipt, "agent");
        host.end(&run);
        host.allow(&mut run, ["file:///work/a:write"]);
    });
    assert_fault(ended, Kind::Unauthorized, "entry 3 comes after its session's end");
}

#[test]
fn an_end_must_add_up() {
    let audit = after(|host, receipt| {
        let mut run = host.launch(receipt, "agent");
        run.ending.denials = 1;
        host.end(&run);
    });
    assert_fault(audit, Kind::EntryMissing, "other totals");
}

#[test]
fn a_daemon_that_takes_over_is_held_to_the_pinned_measurement() {
    let (_directory, host) = host();
    let receipt = host.issue("");
    host.append(
        host.launch(&receipt, "agent")
            .signer
            .entry(Event::Resumed { mrenclave: "2".repeat(64), after_crash: true }),
    );
    let unpinned = audit_of(&host, &receipt);
    assert!(unpinned.caveats[&Caveat::Incomplete].contains("the daemon crashed"));
    assert_eq!(unpinned.sessions[0].mrenclaves, [host.mrenclave(), "2".repeat(64)]);
    let lines = host.export(drp_ledger::bundle::Subject::Receipt(receipt.id()), &[], None).unwrap();
    let mut trust = host.trust();
    trust.mrenclave = Some(host.mrenclave());
    assert_fault(crate::scene::audit(&lines, &trust), Kind::MeasurementMismatch, "entry 2");
}

#[test]
fn the_hosts_times_are_held_against_the_authoritys() {
    let ahead = after(|host, receipt| {
        host.skew = SignedDuration::from_mins(5);
        host.launch(receipt, "agent");
    });
    assert_fault(ahead, Kind::TimestampInvalid, "entry 1 states the time");

    // The token alone is dated inside the window.
    let outside = after(|host, receipt| {
        host.skew = SignedDuration::from_hours(-24);
        host.launch_with(receipt, "agent", |token| {
            token.issued_at = receipt.terms().window.not_before
        });
    });
    assert_fault(outside, Kind::TimestampInvalid, "entry 1 has a token dated");

    // It runs a receipt that has expired, and dates everything back.
    for is_anchor_stamped in [true, false] {
        let (_directory, mut host) = host();
        host.skew = SignedDuration::from_hours(-3);
        let tsa = host.tsa.take_if(|_| !is_anchor_stamped);
        let receipt = host.issue("");
        host.tsa = host.tsa.take().or(tsa);
        host.end(&host.launch(&receipt, "agent"));
        let audit = audit_of(&host, &receipt);
        match is_anchor_stamped {
            true => assert_fault(audit, Kind::TimestampInvalid, "entry 1 has a token dated"),
            false => assert!(audit.caveats[&Caveat::Untimestamped].starts_with("3 of 3 entries")),
        }
    }
}
