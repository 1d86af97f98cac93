//! The review on one screen, and flags as people type them.

use crate::home::{Home, ISSUE};

#[test]
fn the_review_fits_one_screen_with_the_users_choices_first() {
    let home = Home::new();
    let flags = "--preset coding --preset claude --preset filtered-env --read ~/docs --connect b.test --deny '*.pem'";
    let shown =
        home.expect(1, &format!("mkdir ~/docs; echo n | ANTHROPIC_API_KEY=k {ISSUE} {flags}"));
    for row in [
        "  Change    ~/project/, ",
        "  Read      ~/docs/, ",
        "  Hosts     b.test, api.anthropic.com",
        "  Secrets   $ANTHROPIC_API_KEY\n",
        "  Never     touch *.pem, ",
        "  Task      \"Fix the café.\"\n",
        "  Time      2h, until ",
        "  Enforcer  bpf\n",
    ] {
        assert!(shown.contains(row), "{row} is not in\n{shown}");
    }
    assert!(
        shown.lines().count() <= 15 && shown.lines().all(|line| line.chars().count() <= 80),
        "{shown}"
    );

    let many = "$(for each in {1..40}; do echo --write ~/w$each --connect h$each.test --allow mail$each:read; done)";
    let shown = home.expect(1, &format!("echo n | {ISSUE} {flags} {many}"));
    assert!(shown.lines().count() <= 15 && shown.contains(" more notes"), "{shown}");
    home.says(0, &format!("{ISSUE} -y --details {many}"), "connect to tcp://h40.test:443");
}

#[test]
fn a_wide_grant_is_named_whichever_way_it_comes() {
    let home = Home::new();
    home.write("own.toml", "read = ['~']\nallow = ['tcp://*:*:connect']");
    let shown = home.expect(0, &format!("{ISSUE} -y --preset ./own.toml"));
    assert!(
        shown.contains("  Read      ~/, ") && shown.contains("  Hosts     ANY HOST:*\n"),
        "{shown}"
    );
}

#[test]
fn a_listing_does_not_read_as_all_of_a_directory() {
    let home = Home::new();
    home.says(
        0,
        &format!("{ISSUE} -y --allow file:///etc:read"),
        "  Read      the names in /etc, ",
    );
    home.says(
        0,
        &format!("{ISSUE} -y --details --preset coding"),
        "list the names in, by the preset: /etc /proc",
    );
}

#[test]
fn a_boundary_on_a_tool_is_not_called_unenforced() {
    let home = Home::new();
    let shown = home.expect(0, &format!("{ISSUE} -y --deny 'deny:*:mcp://files/move_file'"));
    assert!(shown.contains("touch mcp://files/move_file") && !shown.contains("Note"), "{shown}");
}

#[test]
fn flags_are_taken_as_people_type_them() {
    let home = Home::new();
    let hosts = "--connect api.example.com --connect https://b.example/ --connect c.example:443,d.example.:22 \
                 --connect Bücher.example --connect '*.e.example' --deny https://Größe.e.example.";
    home.says(0, &format!("drpctl issue -y --instructions ~/task.md --for 2H --preset Coding --enforcer Landlock {hosts}"), "2h, until");
    for (status, peer) in [
        (0, "api.example.com:443"),
        (0, "b.example:443"),
        (0, "c.example:443"),
        (0, "d.example:22"),
        (0, "xn--bcher-kva.example:443"),
        (0, "a.e.example:443"),
        (1, "xn--gre-6ka8i.e.example:443"),
        (1, "api.example.com:80"),
    ] {
        home.expect(status, &format!("drpctl check tcp://{peer}:connect"));
    }
    home.says(1, &format!("{ISSUE} -y --connect localhost"), "it has no port");
    let refusal = home.expect(1, &format!("{ISSUE} -y --env TOKEN=made-up"));
    assert!(refusal.contains("give `--env TOKEN`") && !refusal.contains("made-up"), "{refusal}");
    home.says(2, "drpctl discover --yes --against none.json true", "cannot be used with");
}
