//! Running the stages of a long task side by side, and timing each.

use std::fs::{self, File};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};

use crate::shell::{self, cache, say};

/// The stages that have finished.
pub struct Stages {
    began: Instant,
    finished: Mutex<Vec<Finished>>,
}

struct Finished {
    name: String,
    start: Duration,
    length: Duration,
    has_passed: bool,
}

impl Stages {
    /// Runs `task`, prints the time of each of its stages, and fails if any of them did.
    pub fn report(task: impl FnOnce(&Self) -> Option<()>) -> Result<()> {
        let stages = Self { began: Instant::now(), finished: Mutex::default() };
        fs::create_dir_all(cache().join("logs"))?;
        task(&stages);
        let mut finished = stages.finished.into_inner().unwrap_or_else(PoisonError::into_inner);
        finished.sort_by_key(|stage| stage.start);
        println!("\n start   time");
        for Finished { name, start, length, has_passed } in &finished {
            let outcome = if *has_passed { "" } else { ": FAILED" };
            println!("{} {}  {name}{outcome}", minutes(*start), minutes(*length));
        }
        println!("       {}  in all", minutes(stages.began.elapsed()));
        let failed = finished.iter().filter(|stage| !stage.has_passed).count();
        ensure!(failed == 0, "{failed} of {} stages failed", finished.len());
        Ok(())
    }

    /// Runs one stage, and returns `None` if it fails. Its output goes to a file, and is printed in
    /// one piece at its end.
    pub fn run<T>(&self, name: &str, stage: impl FnOnce() -> Result<T>) -> Option<T> {
        let file = name.replace(|letter: char| !letter.is_alphanumeric() && letter != '.', "-");
        let (log, start) = (cache().join("logs").join(file + ".log"), self.began.elapsed());
        say(format_args!("started: {name}; output in {}", log.display()));
        let outcome = File::create(&log)
            .with_context(|| format!("cannot write {}", log.display()))
            .and_then(|file| shell::with_output_to(file, stage));
        let length = self.began.elapsed() - start;

        let mut finished = self.finished.lock().unwrap_or_else(PoisonError::into_inner);
        println!("\n== {name} ({})", minutes(length).trim());
        print!("{}", String::from_utf8_lossy(&fs::read(log).unwrap_or_default()));
        if let Err(error) = &outcome {
            println!("FAILED: {error:#}");
        }
        finished.push(Finished {
            name: name.to_owned(),
            start,
            length,
            has_passed: outcome.is_ok(),
        });
        outcome.ok()
    }
}

/// Runs two jobs at once.
pub fn both<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    std::thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        (first.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), second)
    })
}

/// A stage, or several that depend on each other.
pub type Job<'a> = Box<dyn FnOnce() -> Option<()> + Send + 'a>;

/// Starts the jobs in order, two at a time. More would starve the guests' timing-dependent tests.
pub fn in_two_lanes(jobs: Vec<Job<'_>>) {
    let jobs = Mutex::new(jobs.into_iter());
    let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).next();
    let lane = || {
        while let Some(job) = next() {
            job();
        }
    };
    both(lane, lane);
}

fn minutes(time: Duration) -> String {
    format!("{:3}:{:02}", time.as_secs() / 60, time.as_secs() % 60)
}
