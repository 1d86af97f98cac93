use super::*;

fn allowed(name: &str, pid: u32) -> Allowed {
    Allowed { action: format!("file:///{name}:write"), pid, at: Timestamp::UNIX_EPOCH, call: None }
}

fn denial(pid: u32, count: u64) -> Denial {
    let (action, at) = ("file:///secret:read".to_owned(), Timestamp::UNIX_EPOCH);
    Denial { count, ..Denial::new(action, Reason::ActionNotInScope, pid, at) }
}

/// Writes a batch, or fails to.
fn write(pending: &mut PendingEvents, log: &mut Vec<Event>, limit: usize, succeeds: bool) {
    let batch = pending.take(limit, false);
    if !succeeds {
        return batch.into_iter().rev().for_each(|event| pending.put_back(event));
    }
    for event in batch {
        pending.written(&event, log.len() as u64);
        log.push(event);
    }
}

/// How often the log says that each action was allowed.
fn counts(log: &[Event]) -> HashMap<&str, u64> {
    let name = |sequence: u64| match &log[sequence as usize] {
        Event::Allowed(allowed) => allowed.action.as_str(),
        other => unreachable!("a repeat names {other:?}"),
    };
    let mut counts = HashMap::new();
    for (sequence, event) in (0..).zip(log) {
        match event {
            Event::Allowed(_) => *counts.entry(name(sequence)).or_default() += 1,
            Event::Repeats { repeats, .. } => {
                repeats.iter().for_each(|repeat| {
                    *counts.get_mut(name(repeat.sequence)).unwrap() += repeat.count
                });
            }
            _ => {}
        }
    }
    counts
}

#[test]
fn through_failed_writes_and_crashes_every_decision_is_logged_or_counted_as_missing() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (share, crashes) = (if seed % 3 == 0 { 5 } else { 1000 }, seed % 2 == 0);
        let mut pending = PendingEvents::new(Timestamp::UNIX_EPOCH, share, false);
        let (mut log, mut tally) = (Vec::new(), Counts::default());
        let mut happened: HashMap<String, u64> = HashMap::new();
        for _ in 0..100 {
            match random.u8(..20) {
                0 if crashes => {
                    pending = PendingEvents::new(Timestamp::UNIX_EPOCH, share, false);
                    let mut by_kernel = Vec::new();
                    (0..)
                        .zip(&log)
                        .for_each(|(at, event)| pending.recall(at, event, &mut by_kernel));
                }
                1 => pending.gather_repeats(false),
                2..6 => write(&mut pending, &mut log, random.usize(1..4), random.bool()),
                6..9 => {
                    tally.denials += 2;
                    pending.deny(denial(7, 2));
                }
                _ => {
                    let action = allowed(&random.u8(..12).to_string(), 7);
                    *happened.entry(action.action.clone()).or_default() += 1;
                    tally.allowed += 1;
                    pending.allow(action);
                }
            }
        }
        let ending = pending.close(Cause::Exited, Some(Changes::default()), &tally);
        while pending.backlog() > 0 {
            write(&mut pending, &mut log, random.usize(1..4), random.bool());
        }

        assert!(matches!(log.last(), Some(Event::End(last)) if *last == ending), "{seed}");
        let logged = counts(&log);
        let denials = log.iter().filter(|event| matches!(event, Event::Denial(_))).count() as u64;
        assert_eq!(
            (ending.allowed, ending.denials),
            (logged.values().sum(), 2 * denials),
            "{seed}"
        );
        assert_eq!(ending.allowed + ending.unitemized, tally.allowed, "{seed}");
        assert_eq!(ending.denials + ending.lost, tally.denials, "{seed}");
        let firsts = log.iter().filter(|event| matches!(event, Event::Allowed(_))).count();
        assert_eq!((firsts, pending.waiting()), (logged.len(), 0), "{seed}");
        if !crashes {
            assert_eq!(pending.is_exhausted(), share == 5, "{seed}");
            assert!(logged.iter().all(|(action, count)| happened[*action] == *count), "{seed}");
        }
    }
}

#[test]
fn what_the_relay_decides_does_not_hide_what_the_kernel_lost() {
    let mut pending = PendingEvents::new(Timestamp::UNIX_EPOCH, 2, false);
    for action in [allowed("a", 0), allowed("a", 0), allowed("a", 7), allowed("b", 0)] {
        pending.allow(action);
    }
    pending.deny(denial(0, 3));
    let counts = Counts { allowed: 2, denials: 1, reads: 9, lost_denials: 10, ..Counts::default() };
    assert_eq!(
        pending.close(Cause::Exited, Some(Changes::default()), &counts),
        Ending {
            cause: Cause::Exited,
            denials: 3,
            lost: 11,
            allowed: 3,
            unitemized: 2,
            reads: 9,
            changed: Changes::default(),
            unwatched: false
        }
    );
}

#[test]
fn long_names_use_more_of_the_share_and_cannot_fill_the_daemons_memory() {
    let long = |number: usize| allowed(&format!("{number:012000}"), 7);
    let mut pending = PendingEvents::new(Timestamp::UNIX_EPOCH, 50, false);
    (0..3).for_each(|number| pending.allow(long(number)));
    assert_eq!((pending.backlog(), pending.is_exhausted()), (2, true));

    let mut strict = PendingEvents::new(Timestamp::UNIX_EPOCH, 50, true);
    (0..3).for_each(|number| strict.allow(long(number)));
    assert_eq!((strict.backlog(), strict.is_exhausted()), (3, true));

    let mut pending = PendingEvents::new(Timestamp::UNIX_EPOCH, u64::MAX, false);
    (0..6000).for_each(|number| pending.allow(long(number)));
    assert!((MAX_WAITING..MAX_WAITING + 13_000).contains(&pending.waiting()));
    pending.is_held_back = true;
    pending.allow(long(6000));
    assert!(pending.waiting() > MAX_WAITING + 12_000);
}
