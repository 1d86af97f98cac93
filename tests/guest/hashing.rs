//! Programs that are granted by content, where the daemon hashes them and not the kernel.

use crate::harness::{Case, daemon};

pub fn assert_content_is_enforced(case: &Case) {
    case.sh("cp /usr/bin/true tool; cp /usr/bin/true held; cp /usr/bin/true cut; cp /usr/bin/false other
             printf '#!/bin/dash\\nexit 7\\n' >script; chmod +x script").ok();
    case.issue("--write . --exec true --exec ./script");
    let (mut agent, mut free) = (case.launch(), case.free());
    assert_eq!(
        agent.value("run('/usr/bin/true'), run('tool'), run('held'), run('cut'), run('./script')"),
        "(0, 0, 0, 0, 7)"
    );
    let by_descriptor = "os.waitpid(os.fork() or os.execve(os.open('copy', 0), ['x'], {}), 0)[1]";
    agent.does(&["open('copy', 'wb').write(open('tool', 'rb').read()); os.chmod('copy', 0o755)"]);
    assert_eq!(agent.value(by_descriptor), "0");

    // Each has a digest on record by now. One changes from outside, through a mapping.
    agent.does(&[
        "open('tool', 'ab', 0).write(b'changed')",
        "os.truncate('cut', os.stat('cut').st_size + 1)",
    ]);
    free.does(&[
        "import mmap; f = open('held', 'r+b'); m = mmap.mmap(f.fileno(), 0); f.close(); m[-1]",
    ]);
    agent.fails("ETXTBSY", &["run('held')"]);
    free.does(&["m[-1] = 1; m.close()"]);
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["run('tool')", "run('cut')", "run('held')", "run('other')"],
    );
    let changed = ["tool", "cut", "held"]
        .map(|name| format!("EXECUTION_HASH_MISMATCH file:///project/{name}:run"));
    case.assert_logged(agent, &changed.each_ref().map(String::as_str));
}

#[needs(each_kernel, bpf, slow)]
fn the_daemons_digests_hold_as_the_kernels_do_and_without_the_daemon_too() {
    let case = Case::alone_with("hash_in_daemon = true");
    assert_content_is_enforced(&case);

    // The file is swapped between the daemon's look and the kernel's, as fast as can be.
    case.sh("cp /usr/bin/true good; cp /usr/bin/false bad; cp good known").ok();
    let mut agent = case.launch();
    agent.does(&[
        "swapper = os.fork() or [(exchange('good', 'bad'), time.sleep(0.002)) for _ in range(10**6)]",
        "exec('def attempt():\\n try: return run(\"good\")\\n except PermissionError: return -1')",
    ]);
    assert_eq!(agent.value("sorted({attempt() for _ in range(40)})"), "[-1, 0]");
    agent.does(&["os.kill(swapper, 9)", "run('known')"]);

    // With the daemon gone, only the kernel can notice that its digest is out of date.
    daemon::kill();
    assert_eq!(agent.value("run('known')"), "0");
    agent.does(&["open('known', 'ab', 0).write(b'changed')"]);
    case.assert_denied(&mut agent, "EACCES", &["run('known')"]);
    daemon::restart_with("hash_in_daemon = true");
    agent.finish().ok();
}
