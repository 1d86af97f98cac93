use std::sync::Arc;

use drp_testkit::{Mood, Tsa};
use tempfile::TempDir;

use super::*;

fn configured(timestamps: &str) -> (TempDir, Config) {
    let directory = TempDir::new().unwrap();
    let text = format!("state_dir = {:?}\n{timestamps}timeout_seconds = 2", directory.path());
    let mut config = Config::parse(text.as_bytes()).unwrap();
    config.read_certificates().unwrap();
    (directory, config)
}

fn served() -> (Arc<Tsa>, TempDir, Config) {
    let tsa = Tsa::new(Tsa::P256);
    let (directory, config) = configured(&tsa.serve());
    (tsa, directory, config)
}

#[test]
fn time_is_verified_only_while_the_authority_answers_properly() {
    let (tsa, _directory, config) = served();
    let clock = Clock::new(&config).unwrap();
    assert_eq!((clock.read().status, clock.is_carried()), (TimeStatus::UnverifiedTimestamp, false));
    for (mood, why) in [
        (Mood::HangsUp, "did not answer"),
        (Mood::Stalls, "timeout"),
        (Mood::Replays, "nonce"),
        (Mood::SendsHtml, "not an RFC 3161 response"),
    ] {
        tsa.set_mood(Mood::Answers);
        clock.stamp("data").unwrap();
        assert_eq!((clock.read().status, clock.is_fresh()), (TimeStatus::VerifiedTimestamp, true));
        tsa.set_mood(mood);
        assert!(clock.stamp("data").is_err());
        let failure = clock.failure().unwrap().1;
        assert!(failure.contains(why), "{failure}");
        let restarted = Clock::new(&config).unwrap();
        assert_eq!(lock(&restarted.known).lasting(), lock(&clock.known).lasting());
        assert_eq!(
            (clock.read().status, clock.is_carried()),
            (TimeStatus::UnverifiedTimestamp, true)
        );
    }
}

#[test]
fn an_authority_under_another_root_sets_no_clock() {
    let ((_tsa, _directory, mut config), other) = (served(), Tsa::new(Tsa::P256));
    config.timestamps.as_mut().unwrap().roots.path = other.path("root.pem");
    config.read_certificates().unwrap();
    let clock = Clock::new(&config).unwrap();
    assert!(
        format!("{:#}", clock.stamp("data").unwrap_err()).contains("did not lead to a given root")
    );
    assert!(!clock.is_carried());
}

#[test]
fn the_authoritys_time_outlasts_the_daemon_but_not_the_boot_and_yields_to_a_new_answer() {
    let (_tsa, _directory, config) = served();
    let first = Clock::new(&config).unwrap();
    first.stamp("data").unwrap();
    assert_eq!(Clock::new(&config).unwrap().read().epoch(), first.read().epoch());

    let restarted_with = |boot_id: &str| {
        let kept = Epoch {
            version: V1,
            boot_id: boot_id.to_owned(),
            epoch: Timestamp::UNIX_EPOCH,
            failing_since: None,
        };
        fs::write(&first.path, serde_json::to_vec(&kept).unwrap()).unwrap();
        Clock::new(&config).unwrap()
    };
    assert!(!restarted_with("another boot").is_carried());
    let clock = restarted_with(&first.boot_id);
    assert_eq!((clock.read().epoch(), clock.is_fresh()), (Timestamp::UNIX_EPOCH, false));
    clock.stamp("data").unwrap();
    assert!(
        clock.read().epoch().duration_since(first.read().epoch()).abs()
            < SignedDuration::from_secs(60)
    );
}
