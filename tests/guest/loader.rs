//! Starting the daemon: what it does with programs that are already attached, and with a kernel that
//! is not as it expects. Such a kernel is simulated by mounting altered BTF over the real one.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt as _;

use crate::harness::{Case, ROOT, Ran, daemon, eventually};

const LINKS: &str = "/sys/fs/bpf/drp/v1/programs";
const BTF: &str = "/sys/kernel/btf/vmlinux";

fn pinned_links() -> BTreeSet<String> {
    let entries = fs::read_dir(LINKS).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn attached_links(case: &Case) -> usize {
    case.sh_as(ROOT, "/usr/sbin/bpftool --json link show").json().as_array().unwrap().len()
}

/// Makes the attached programs look like those of another release.
fn disguise_as_another_release() {
    let name = pinned_links().pop_first().unwrap();
    fs::rename(format!("{LINKS}/{name}"), format!("{LINKS}/{name}-other")).unwrap();
}

/// Starts a daemon that is told of a kernel in which `structure.member` has the type or the offset
/// of the member `like`.
fn start_with_altered(case: &Case, structure: &str, member: &str, like: &str, what: Aspect) -> Ran {
    let mut btf = fs::read(BTF).unwrap();
    let word =
        |btf: &[u8], at: usize| u32::from_ne_bytes(btf[at..][..4].try_into().unwrap()) as usize;
    let (header, strings) = (word(&btf, 4), word(&btf, 4) + word(&btf, 16));
    let is_called = |btf: &[u8], at: usize, name: &str| {
        btf.get(strings + word(btf, at)..)
            .is_some_and(|text| text.starts_with(format!("{name}\0").as_bytes()))
    };
    // A structure is a name, a word with its kind and its number of members, a size, and the members.
    let is_it = |&at: &usize| btf[at + 7] & 0x7f == 4 && is_called(&btf, at, structure);
    let start = (header..strings).step_by(4).find(is_it).unwrap();
    let [to, from] = [member, like].map(|name| {
        let mut members = (0..word(&btf, start + 4) & 0xffff).map(|index| start + 12 + 12 * index);
        members.find(|&at| is_called(&btf, at, name)).unwrap() + what as usize
    });
    btf.copy_within(from..from + 4, to);
    fs::write(case.path("btf"), btf).unwrap();
    case.sh_as(
        ROOT,
        &format!("unshare --mount sh -ec 'mount --bind btf {BTF}; exec timeout 100 drpd'"),
    )
}

/// The offset of each within a member's record.
#[derive(Clone, Copy)]
enum Aspect {
    Type = 4,
    Offset = 8,
}

#[needs(one_kernel, bpf)]
fn a_kernel_that_does_not_fit_is_refused_in_a_sentence_and_nothing_is_left_attached() {
    let case = Case::alone();
    case.write("../outside/secret", "");
    case.issue("");
    let mut agent = case.launch();
    daemon::stop();
    disguise_as_another_release();
    let (pinned, release) = (pinned_links(), case.sh("uname -r").ok());
    eventually(|| attached_links(&case) == pinned.len());

    let verifier_log = "rejects the program `bprm_check_security` (the verifier's log is in /var/lib/drp/verifier.log)";
    for (structure, member, like, what, cause) in [
        (
            "file",
            "f_flags",
            "f_inode",
            Aspect::Type,
            "its `file.f_flags` is `*inode`, where drp reads `u32`",
        ),
        ("linux_binprm", "file", "p", Aspect::Offset, verifier_log),
        // Every file then seems to have no name, as a pipe has none. The programs that
        // are attached already would deny, so this also shows that they do not answer the probe.
        (
            "super_block",
            "s_flags",
            "s_maxbytes",
            Aspect::Offset,
            "it let a test process past the hooks for files",
        ),
    ] {
        let ran = start_with_altered(&case, structure, member, like, what);
        assert_eq!(ran.err.lines().count(), 1, "{ran:?}");
        assert!(
            ran.err.contains(release.trim()) && ran.err.contains("; upgrade drp, or boot"),
            "{ran:?}"
        );
        ran.fails(1, cause);
        case.sh("drpctl doctor")
            .fails(1, &format!("FAIL  kernel    drp cannot enforce on Linux {}: ", release.trim()));
        assert_eq!(pinned_links(), pinned);
        eventually(|| attached_links(&case) == pinned.len());
    }
    assert!(fs::metadata("/var/lib/drp/verifier.log").unwrap().size() > 500);
    case.assert_denied(&mut agent, "EACCES", &["read('../outside/secret')"]);

    daemon::ensure_running();
    case.sh("drpctl doctor").succeeds("ok    kernel");
    agent.finish().ok();
}

#[needs(one_kernel, bpf)]
fn a_restart_keeps_its_own_programs_and_replaces_those_of_another_release() {
    let case = Case::alone();
    case.write("../outside/secret", "");
    case.issue("--write .");
    let (mut agent, first) = (case.launch(), pinned_links());
    daemon::restart_with("");
    assert_eq!(pinned_links(), first);

    disguise_as_another_release();
    agent.does(&[
        "exec('def leaks():\\n try: return read(\"../outside/secret\") == \"\"\\n except PermissionError: time.sleep(0.005); return False')",
        "trier = os.fork() or os._exit(any(leaks() for _ in iter(lambda: os.path.exists('enough'), True)))",
    ]);
    daemon::restart_with("");
    assert!(pinned_links().is_disjoint(&first));
    eventually(|| attached_links(&case) == first.len());
    assert_eq!(agent.value("write('enough') or os.waitpid(trier, 0)[1]"), "0");
    assert_eq!(case.free().value("read('../outside/secret')"), "");
}
