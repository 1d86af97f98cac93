//! `fuzz_seeds DIRECTORY` writes the seeds.

fn main() {
    drp_fuzz::write_seeds(std::env::args_os().nth(1).expect("a directory").as_ref());
}
