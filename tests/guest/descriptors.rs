//! Descriptors that come from outside the session.

use crate::harness::Case;

#[needs(each_kernel, bpf)]
fn a_passed_descriptor_is_judged_as_if_the_session_had_opened_it() {
    let case = Case::new();
    case.sh("echo secret >../outside/secret; echo shared >shared").ok();
    let mut giver = case.free();
    giver.does(&["serve('../outside/giver')"]);
    case.issue("--read . --connect unix://$PWD/../outside/giver");
    let (mut agent, mut free) = (case.launch(), case.free());
    for (name, taker) in [("a", &mut agent), ("b", &mut free)] {
        taker.does(&["c = socket(AF_UNIX); c.connect('../outside/giver')"]);
        giver.does(&[&format!("{name} = socket(fileno=servers[0]._accept()[0])")]);
    }
    for (descriptor, is_allowed) in [
        ("os.open('shared', os.O_RDONLY)", true),
        ("os.pipe()[0]", true),
        ("os.open('shared', os.O_RDWR)", false),
        ("os.open('../outside/secret', os.O_RDONLY)", false),
        ("os.open('../outside', os.O_RDONLY)", false),
        ("socket().detach()", false),
    ] {
        giver.does(&[&format!("d = {descriptor}; pass_descriptor(a, d); pass_descriptor(b, d)")]);
        assert_eq!(agent.attempt("take_descriptor(c)").is_ok(), is_allowed, "{descriptor}");
        free.does(&["take_descriptor(c)"]);
    }
    agent.does(&["x, y = socketpair(); pass_descriptor(x, socket().detach()); take_descriptor(y)"]);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///outside/secret:read"]);
}

#[needs(each_kernel)]
fn an_inherited_descriptor_gives_only_what_it_was_opened_for() {
    let case = Case::new();
    case.write("../outside/secret", "secret");
    case.issue("--run /usr/bin");
    assert_eq!(case.sh("drpctl launch -- cat <../outside/secret").ok(), "secret");
    for command in [
        "cat /proc/self/fd/0/secret <../outside",
        "ls /proc/self/fd/0/ <../outside",
        "truncate -s 0 /proc/self/fd/0 <../outside/secret",
        "python3 -ISc 'import os; os.fchmod(0, 0o600)' <../outside/secret",
    ] {
        case.sh(&format!("drpctl launch -- {command} || exit 9")).fails(9, "Permission denied");
        case.sh(command).ok();
    }
}
