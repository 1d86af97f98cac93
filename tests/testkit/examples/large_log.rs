//! `large_log DIRECTORY ENTRIES` writes the log of one long session, and prints the session's id.

use std::path::Path;
use std::time::Instant;

use drp_protocol::reason::Reason;
use drp_testkit::{Host, Tsa};

const BATCH: u64 = 128;
const BATCHES_PER_STAMP: u64 = 100;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let directory = Path::new(arguments.get(1).expect("a directory"));
    let entries: u64 = arguments.get(2).and_then(|text| text.parse().ok()).expect("a number");
    let tsa = Tsa::new(Tsa::P256);
    std::fs::copy(tsa.path("root.pem"), directory.join("root.pem")).expect("a writable directory");

    let (host, start) = (Host::new(directory, Some(tsa)), Instant::now());
    let mut run = host.launch(&host.issue("Write many files."), "agent");
    for batch in 0..entries.div_ceil(BATCH) {
        let path = |number: u64| {
            format!("file:///work/source/module{batch:05}/component/file{number:03}.rs")
        };
        host.allow(&mut run, (1..BATCH).map(|number| path(number) + ":write"));
        host.deny(&mut run, &(path(0) + "/.env:read"), Reason::ActionExplicitlyDenied, 1);
        if batch % BATCHES_PER_STAMP == 0 {
            host.stamp();
        }
    }
    host.end(&run);
    host.stamp();
    eprintln!("wrote {:.0} entries a second", entries as f64 / start.elapsed().as_secs_f64());
    println!("{}", run.id);
}
