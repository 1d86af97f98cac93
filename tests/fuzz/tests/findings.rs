//! Replays the seeds, and every input that once broke a parser.

use std::path::Path;

use drp_fuzz::{TARGETS, Target, inputs_in, write_seeds};

#[test]
fn the_seeds_verify_and_no_finding_has_come_back() {
    let seeds = tempfile::tempdir().unwrap();
    write_seeds(seeds.path());
    for (name, signed) in TARGETS.into_iter().zip([3, 0, 1, 3, 0]) {
        let target = Target::new(name, seeds.path());
        assert!(target.genuine.len() >= signed, "{name}: {:#?}", target.genuine);
        for input in inputs_in(&Path::new("findings").join(name)) {
            target.run(&input);
        }
    }
}
