//! RFC 3161, against `openssl ts`.

use std::fs;

use drp_ledger::timestamp::{Authorities, Error, Request, Stamp, Token};
use drp_testkit::Tsa;
use jiff::Timestamp;

use crate::scene::TSA;

const REQUEST: Request<'_> = Request { data: b"data", nonce: u64::MAX };

fn verify(token: &[u8], trusted: &Authorities) -> Result<Stamp, Error> {
    Token::read(token)?.verify_data(b"data", trusted)
}

fn pem(tsa: &Tsa, name: &str) -> String {
    fs::read_to_string(tsa.path(name)).unwrap()
}

/// The response to a request that `openssl` made.
fn reply_to(tsa: &Tsa, query: &str) -> Vec<u8> {
    fs::write(tsa.path("data"), "data").unwrap();
    tsa.reply(&tsa.openssl(&format!("ts -query -config config -data data {query}")), "")
}

#[test]
fn each_kind_of_key_and_hash_is_verified() {
    for key in [Tsa::P256, Tsa::P384, Tsa::RSA] {
        let tsa = Tsa::new(key);
        for hash in ["-sha256", "-sha384", "-sha512"] {
            let before = Timestamp::now().as_millisecond();
            let response = tsa.reply(&REQUEST.to_der().unwrap(), hash);
            let (token, stamp) = REQUEST.accept(&response, &tsa.trusted()).unwrap();
            assert!(
                (before..=Timestamp::now().as_millisecond()).contains(&stamp.time.as_millisecond())
            );
            assert_eq!(
                (stamp.authority.as_str(), stamp.policy.as_str()),
                ("CN=Test-signer", "1.2.3.4")
            );
            assert_eq!(verify(&token.0, &tsa.trusted()), Ok(stamp));
            assert!(matches!(verify(&token.0, &TSA.trusted()), Err(Error::Chain(_))));
            let mut forged = token.0.clone();
            *forged.last_mut().unwrap() ^= 1;
            assert_eq!(verify(&forged, &tsa.trusted()), Err(Error::Signature));
            assert!(verify(&reply_to(&tsa, &format!("-cert {hash}")), &tsa.trusted()).is_ok());
        }
    }
}

#[test]
fn an_answer_must_be_to_this_request() {
    let tsa = Tsa::new(Tsa::P256);
    let (response, trusted) = (tsa.reply(&REQUEST.to_der().unwrap(), ""), tsa.trusted());
    assert_eq!(Request { nonce: 7, ..REQUEST }.accept(&response, &trusted), Err(Error::Nonce));
    assert_eq!(
        Request { data: b"other", ..REQUEST }.accept(&response, &trusted),
        Err(Error::Imprint)
    );
    assert_eq!(REQUEST.accept(&reply_to(&tsa, "-cert -no_nonce"), &trusted), Err(Error::Nonce));
    assert!(matches!(verify(&reply_to(&tsa, "-cert -sha1"), &trusted), Err(Error::Unsupported(_))));
    assert!(
        matches!(verify(&reply_to(&tsa, "-md5"), &trusted), Err(Error::Refused(2, text)) if text.contains("not supported"))
    );
}

#[test]
fn the_signer_may_be_given_apart_or_be_trusted_itself() {
    let tsa = Tsa::new(Tsa::P256);
    let (bare, mut trusted) = (reply_to(&tsa, "-sha256"), tsa.trusted());
    assert_eq!(verify(&bare, &trusted), Err(Error::NoCertificate));
    trusted.add_untrusted(&pem(&tsa, "signer.pem")).unwrap();
    assert!(verify(&bare, &trusted).is_ok());
    assert!(verify(&bare, &Authorities::new(&pem(&tsa, "signer.pem")).unwrap()).is_ok());

    let mut unrelated = TSA.trusted();
    unrelated.add_untrusted(&(pem(&tsa, "signer.pem") + &pem(&tsa, "root.pem"))).unwrap();
    assert!(matches!(verify(&bare, &unrelated), Err(Error::Chain(_))));
}

/// `openssl ts` will not sign with a wrong certificate, so `openssl cms` signs its `TSTInfo` again.
fn signed_again(tsa: &Tsa, change: impl Fn(&mut Vec<u8>), signer: &str) -> Vec<u8> {
    fs::write(tsa.path("token"), tsa.stamp("data").0).unwrap();
    let mut info = tsa.openssl("cms -verify -noverify -binary -inform der -in token");
    change(&mut info);
    fs::write(tsa.path("info"), info).unwrap();
    let how =
        "-cades -nodetach -binary -nosmimecap -econtent_type id-smime-ct-TSTInfo -outform der";
    tsa.openssl(&format!("cms -sign {how} -in info -signer {signer}.pem -inkey {signer}.key"))
}

#[test]
fn the_signers_certificate_must_be_for_timestamps_alone() {
    let tsa = Tsa::new(Tsa::P256);
    for (extensions, is_good) in [
        ("extendedKeyUsage=critical,timeStamping", true),
        ("extendedKeyUsage=timeStamping", false),
        ("extendedKeyUsage=critical,serverAuth", false),
        ("extendedKeyUsage=critical,timeStamping,serverAuth", false),
        ("keyUsage=digitalSignature", false),
        ("extendedKeyUsage=critical,timeStamping -addext keyUsage=keyAgreement", false),
    ] {
        tsa.certify(
            "other",
            Tsa::P256,
            &format!("-CA root.pem -CAkey root.key -addext {extensions}"),
        );
        let outcome = verify(&signed_again(&tsa, |_| (), "other"), &tsa.trusted());
        assert_eq!(outcome.err(), (!is_good).then_some(Error::KeyUsage), "{extensions}");
    }
}

#[test]
fn each_issuer_must_be_entitled_and_the_chain_valid_at_the_tokens_time() {
    let tsa = Tsa::new(Tsa::P256);
    for (extensions, is_good) in [
        ("-extensions root", true),
        ("-extensions root -sha512", true),
        ("-addext basicConstraints=CA:FALSE", false),
        ("-addext basicConstraints=CA:TRUE -addext keyUsage=digitalSignature", false),
        ("-extensions root -addext extendedKeyUsage=serverAuth", false),
    ] {
        tsa.certify("middle", Tsa::P256, &format!("-CA root.pem -CAkey root.key {extensions}"));
        tsa.certify("other", Tsa::P256, "-extensions signer -CA middle.pem -CAkey middle.key");
        let mut trusted = tsa.trusted();
        trusted.add_untrusted(&pem(&tsa, "middle.pem")).unwrap();
        let outcome = verify(&signed_again(&tsa, |_| (), "other"), &trusted);
        assert_eq!(matches!(outcome, Err(Error::Chain(_))), !is_good, "{extensions}: {outcome:?}");
    }
    for year in [b"2001", b"2999"] {
        let redate = |info: &mut Vec<u8>| {
            let now = Timestamp::now().strftime("%Y%m").to_string();
            let at = info.windows(6).position(|digits| digits == now.as_bytes()).unwrap();
            info[at..at + 4].copy_from_slice(year);
        };
        for root in ["root.pem", "signer.pem"] {
            let outcome = verify(
                &signed_again(&tsa, redate, "signer"),
                &Authorities::new(&pem(&tsa, root)).unwrap(),
            );
            assert!(matches!(outcome, Err(Error::Chain(_))), "{outcome:?}");
        }
    }
}

#[test]
fn no_change_of_a_byte_alters_what_a_token_says_and_none_panics() {
    let (token, trusted) = (TSA.stamp("data").0, TSA.trusted());
    let (original, mut random, mut harmless) =
        (verify(&token, &trusted).unwrap(), fastrand::Rng::with_seed(1), 0);
    for at in 0..token.len() {
        let mut changed = token.clone();
        changed[at] ^= random.u8(1..);
        if let Ok(stamp) = verify(&changed, &trusted) {
            assert_eq!(stamp, original);
            harmless += 1;
        }
        assert!(verify(&token[..at], &trusted).is_err());
    }
    // Version numbers and the list of digests are neither signed nor used.
    assert!(harmless < 30, "{harmless}");
}
