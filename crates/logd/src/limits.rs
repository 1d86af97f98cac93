//! Rates, so that no client can crowd out another.

use std::collections::HashMap;
use std::hash::Hash;
use std::num::NonZeroU32;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;

/// How much may be used at once: this long's worth.
const BURST: Duration = Duration::from_secs(10);
/// The most clients that are remembered. Further ones are refused until some have rested.
const MAX_CLIENTS: usize = 100_000;

/// One rate for each of many clients.
pub struct Rates<K> {
    cost: Duration,
    /// For each, when it will have paid for all that it has used. And when that was last tidied.
    debts: Mutex<(HashMap<K, Instant>, Instant)>,
}

impl<K: Eq + Hash> Rates<K> {
    pub fn new(per_second: NonZeroU32) -> Self {
        let cost = Duration::from_secs(1) / per_second.get();
        Self { cost, debts: Mutex::new((HashMap::new(), Instant::now())) }
    }

    /// Says whether the client may have one more.
    pub fn take(&self, client: K, now: Instant) -> bool {
        let (debts, tidied) = &mut *lock(&self.debts);
        if now > *tidied + BURST {
            debts.retain(|_, paid| *paid > now);
            *tidied = now;
        }
        if debts.len() >= MAX_CLIENTS && !debts.contains_key(&client) {
            return false;
        }
        let paid = debts.entry(client).or_insert(now);
        let then = now.max(*paid) + self.cost;
        let fits = then <= now + BURST;
        if fits {
            *paid = then;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_has_its_burst_and_then_its_rate() {
        let (rates, now) = (Rates::new(NonZeroU32::new(5).unwrap()), Instant::now());
        let granted = |client, at| (0..100).filter(|_| rates.take(client, at)).count();
        assert_eq!([granted('a', now), granted('a', now), granted('b', now)], [50, 0, 50]);
        assert_eq!(granted('a', now + Duration::from_secs(2)), 10);
        assert_eq!(granted('a', now + Duration::from_secs(600)), 50);
    }
}
