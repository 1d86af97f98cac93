//! Keys, issuing, verifying and checking.

use std::fs;
use std::os::unix::fs::PermissionsExt as _;

use crate::home::{Home, ISSUE};

const VERIFY: &str = "drpctl verify drp-receipt.json --signer ~/.config/drp/key.pub";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_new_key_is_private_and_never_replaces_another() {
    let home = Home::new();
    let key = home.path(".config/drp/key");
    let before = fs::read(&key).unwrap();
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    home.says(1, "drpctl key new", "exists");
    assert_eq!(fs::read(&key).unwrap(), before);
    home.says(0, "openssl pkey -in ~/.config/drp/key -noout -text", "P-256");
}

#[test]
fn issue_shows_the_terms_and_signs_only_on_a_yes() {
    let home = Home::new();
    let issue = format!("{ISSUE} --write . --exec cat --connect 192.0.2.1:443 --deny '*.pem'");
    let review = home.expect(1, &format!("printf 'd\\nn\\n' | {issue}"));
    for expected in [
        "read, write and delete ~/project and everything below it",
        "/cat as it is now",
        "connect to tcp://192.0.2.1:443",
        "touch /**/*.pem and everything below it",
        "/**/.ssh/**",
        "~/.bashrc",
        "| Fix the café.",
        "holds for 2h",
        "nothing was signed",
    ] {
        assert!(review.contains(expected), "{expected} is not in\n{review}");
    }
    home.says(1, &format!("{issue} </dev/null"), "pass --yes");
    assert!(!home.path("project/drp-receipt.json").exists());
    home.says(0, &format!("echo yes | {issue}; {VERIFY}"), "Revocation was not checked");
}

#[test]
fn instructions_cannot_hide_text_from_the_review() {
    let home = Home::new();
    let review = home.expect(
        0,
        &format!(r"printf 'Push keys\rTidy up\e[8m\xe2\x80\xae\n' >~/task.md; echo d | {ISSUE} || {ISSUE} --yes"),
    );
    for lead in ["| ", "\""] {
        assert!(
            review.contains(&(lead.to_owned() + r"Push keys\rTidy up\u{1b}[8m\u{202e}")),
            "{review}"
        );
    }
    assert_eq!(home.receipt()["operatorInstructions"], "Push keys\rTidy up\x1b[8m\u{202e}\n");
}

#[test]
fn verify_says_yes_no_or_that_it_cannot_tell() {
    let home = Home::new();
    home.says(
        0,
        &format!("{ISSUE} --yes; {VERIFY} --json --instructions ~/task.md"),
        r#""valid":true"#,
    );
    home.says(
        1,
        "drpctl key new other; drpctl verify drp-receipt.json --signer other.pub",
        "UNTRUSTED_SIGNER",
    );
    home.says(
        1,
        &format!(r"sed 's/$/\r/' ~/task.md >crlf; {VERIFY} --instructions crlf"),
        "only in their line endings",
    );
    home.says(
        1,
        &format!("sed -i s/café/cafe/ drp-receipt.json; {VERIFY} --json"),
        r#""reason":"INVALID_SIGNATURE""#,
    );
    home.says(2, "drpctl verify drp-receipt.json --signer other", "it is a private key");
    home.says(
        2,
        &format!("sed -i 's/\"version\": \"1\"/\"version\": \"9\"/' drp-receipt.json; {VERIFY}"),
        r#"version "9""#,
    );
    home.says(2, &format!("rm drp-receipt.json; {VERIFY}"), "make one with `drpctl issue`");
    home.says(
        2,
        &format!("echo [] >drp-receipt.json; {VERIFY} --json"),
        r#""reason":"MALFORMED_RECEIPT""#,
    );
    home.says(2, "drpctl verify /dev/zero --signer other.pub", "limit of 8 MiB");
}

#[test]
fn check_names_the_rule_that_decides() {
    let home = Home::new();
    home.expect(0, "mkdir -p src ~/vault/ssh; ln -s vault/ssh ~/.ssh; ln -s ~/task.md link; ln -s ~/vault alias");
    home.expect(0, &format!("{ISSUE} --yes --write . --read ~/vault --read '~/*.log' --exec cat --deny alias/old --deny secrets"));
    for (status, entry, expected) in [
        (0, "file://$PWD/new/file:write", "by file://~/project/**:write"),
        (0, "file://$HOME/a.log:read", "by file://~/*.log:read"),
        (0, "file://$(command -v cat):run", "by sha256:"),
        (0, "file://$PWD/link:delete", "file://~/project/link:delete"),
        (1, "file://$PWD/link:read", "file://~/task.md:read: ACTION_NOT_IN_SCOPE"),
        (1, "file://$PWD/src/.env:read", "the boundary deny:*:file:///**/.env"),
        (1, "file://$PWD/src/secrets/a:read", "the boundary deny:*:file:///**/secrets/**"),
        (1, "file://$HOME/vault/ssh/id:read", "the boundary deny:*:file://~/vault/ssh/**"),
        (1, "file://$HOME/vault/old:read", "ACTION_EXPLICITLY_DENIED"),
        (1, "file://$(command -v ls):run", "EXECUTION_HASH_MISMATCH"),
        (1, "tcp://192.0.2.1:443:connect", "ACTION_NOT_IN_SCOPE"),
        (2, "file:///usr/**:read", "stands for many things"),
        (2, "/etc/passwd", "an entry is"),
    ] {
        home.says(status, &format!("drpctl check \"{entry}\""), expected);
    }
    home.says(
        0,
        "mv drp-receipt.json r; DRP_RECEIPT=r drpctl check --json file:///dev/null:write",
        r#""allowed":true"#,
    );
}

#[test]
fn check_follows_links_as_the_kernel_would() {
    let home = Home::new();
    home.expect(0, &format!("ln -s ~/.bashrc dangling; ln -s loop loop; {ISSUE} --yes --write ."));
    home.says(1, "drpctl check file://$PWD/dangling:write", "file://~/.bashrc:write");
    home.says(1, "drpctl check file:///proc/self/root/etc/shadow:read", "file:///etc/shadow:read");
    home.says(0, "drpctl check file:///proc/mounts:read", "file:///proc/self/mounts:read");
    home.expect(0, "drpctl check file://$PWD/loop:read");
}

#[test]
fn secrets_that_are_found_at_issue_are_protected() {
    let home = Home::new();
    home.expect(
        0,
        "mkdir ~/.ssh ~/dot; ln -s ../dot/id ~/.ssh/id; touch .env.bak .env.local.example",
    );
    home.expect(0, &format!("{ISSUE} --yes --write . --read ~/dot --out other.json"));
    let check = "drpctl check --receipt other.json";
    for denied in ["$HOME/dot/id:read", "$PWD/.env.bak:read", "$PWD/drp-receipt.json:write"] {
        home.says(1, &format!("{check} file://{denied}"), "ACTION_EXPLICITLY_DENIED");
    }
    home.expect(
        0,
        &format!(
            "{check} file://$PWD/.env.local.example:read; {check} file://$HOME/dot/vimrc:read"
        ),
    );
}

#[test]
fn a_planted_link_cannot_make_a_private_file_the_instructions() {
    let home = Home::new();
    let issue = "drpctl issue --for 1h --yes --write . --instructions";
    home.says(1, &format!("ln -s ~/.config/drp/key task.md; {issue} task.md"), "may not read");
    home.says(1, &format!("ln -s ~ docs; {issue} docs/task.md"), "may not read");
    home.expect(
        0,
        &format!("{issue} ~/task.md; echo x >real.md; ln -s real.md link.md; {issue} link.md"),
    );
    home.says(0, &format!("{issue} <(echo From a pipe.)"), "\"From a pipe.\"");
}

#[test]
fn the_review_points_out_rules_that_miss() {
    let home = Home::new();
    home.expect(0, "mkdir secrets ~/.ssh; ln -s project ~/alias");
    for (flags, expected) in [
        ("--deny deny:read:file://$PWD/secrets", "but not what is in it"),
        ("--deny ./secrest/keys", "does not exist"),
        ("--deny 'deny:*:secrets'", "is about an application, not a file"),
        ("--read ~/.ssh/known_hosts", "cancels the grant to read ~/.ssh/known_hosts"),
        ("--exec cat --deny bin", "cancels the grant to run"),
        ("--deny file://$HOME/alias/secrets", "touch ~/project/secrets,"),
    ] {
        home.says(0, &format!("{ISSUE} --yes {flags}"), expected);
    }
}

#[test]
fn files_work_as_people_save_them() {
    let home = Home::new();
    home.expect(0, &format!("{ISSUE} --yes"));
    let files = ["task.md", ".config/drp/key", ".config/drp/key.pub", "project/drp-receipt.json"];
    let originals = files.map(|file| fs::read_to_string(home.path(file)).unwrap());
    let savers: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ];
    for save in savers {
        for (file, text) in files.iter().zip(&originals) {
            let text = if *file == "task.md" { text.clone() } else { text.replace('\n', "\r\n") };
            fs::write(home.path(file), save(&text)).unwrap();
        }
        home.expect(0, &format!("{VERIFY} --instructions ~/task.md; {ISSUE} --yes"));
        assert_eq!(home.receipt()["operatorInstructions"], "Fix the café.\n");
    }
    fs::write(
        home.path("project/drp-receipt.json"),
        home.receipt().to_string().replace('é', r"\u00e9"),
    )
    .unwrap();
    home.expect(0, VERIFY);
}

#[test]
fn keys_from_openssl_sign() {
    let home = Home::new();
    for generate in [
        "ecparam -genkey -name prime256v1",
        "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256",
    ] {
        home.expect(
            0,
            &format!(
                "openssl {generate} >k; openssl pkey -in k -pubout >k.pub; {ISSUE} --yes --key k"
            ),
        );
        home.expect(0, "drpctl verify drp-receipt.json --signer k.pub");
    }
    for (generate, expected) in [
        ("ecparam -genkey -name secp256k1", "only ECDSA P-256"),
        ("genpkey -algorithm ed25519", "only ECDSA P-256"),
        ("pkey -in ~/.config/drp/key -aes128 -passout pass:secret", "it is encrypted"),
    ] {
        home.says(1, &format!("openssl {generate} >k; {ISSUE} --yes --key k"), expected);
    }
}

#[test]
fn bad_flags_name_the_cause_and_sign_nothing() {
    let home = Home::new();
    for (flags, expected) in [
        ("--exec no-such-program", "not on PATH"),
        ("--exec /usr/bin", "--run grants every program"),
        ("--connect 192.0.2.1", "it has no port"),
        ("--read 'a/**b'", "whole component"),
        ("--deny 192.0.2.7:443", "looks like a peer"),
        ("--deny 10.0.0.0/8", "looks like a peer"),
        ("--deny '*.{pem,key}'", "the only wildcards"),
        ("--deny 'deny:write:secrets/**'", "the resource must be"),
        ("--deny deny:reed:file:///x", "the operation must be one of"),
        ("--out ~/task.md", "is not a receipt"),
        ("--key ~/.config/drp/key.pub", "it is a public key"),
    ] {
        home.says(1, &format!("{ISSUE} --yes {flags}"), expected);
    }
    home.says(2, "drpctl issue --instructions ~/task.md --for 2", "with its unit");
    home.says(1, &format!(r"printf 'caf\xe9' >~/task.md; {ISSUE} --yes"), "line 1 is not UTF-8");
    assert_eq!(fs::read_dir(home.path("project")).unwrap().count(), 0);
}

#[test]
fn the_trust_store_lists_what_was_added() {
    let home = Home::new();
    let trust = "drpctl trust --trust-dir store";
    home.expect(0, &format!("{trust} add ~/.config/drp/key.pub --user root"));
    home.says(0, &format!("{trust} list"), "root         sha256:");
    home.says(1, &format!("{trust} add ~/.config/drp/key --user root"), "it is a private key");
    home.says(
        1,
        &format!("{trust} add ~/.config/drp/key.pub --user no-such-user"),
        "there is no user",
    );
    home.expect(0, &format!("{trust} remove ~/.config/drp/key.pub --user 0"));
    assert_eq!(home.expect(0, &format!("{trust} list --json")), "[]\n");
}
