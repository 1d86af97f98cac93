//! Whether a sandbox may do anything at all.

use std::sync::{Condvar, Mutex};

use drp_common::verdict::Refusal;
use drp_enforcer::{BootTime, LeaseEnd, boot_clock};
use drp_privsep::lock;

pub struct Lease {
    deadline: BootTime,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    sync_deadline: Option<BootTime>,
    ended: Option<LeaseEnd>,
    is_frozen: bool,
}

pub fn has_passed(time: BootTime) -> bool {
    BootTime::from(boot_clock()).0 >= time.0
}

impl Lease {
    pub fn new(deadline: BootTime, sync_deadline: Option<BootTime>) -> Self {
        let state = Mutex::new(State { sync_deadline, ended: None, is_frozen: false });
        Self { deadline, state, changed: Condvar::new() }
    }

    /// Why the sandbox is refused everything, if it is.
    pub fn refusal(&self) -> Option<Refusal> {
        let state = lock(&self.state);
        match state.ended {
            Some(LeaseEnd::Revoked) => Some(Refusal::Revoked),
            Some(LeaseEnd::Stopped) => Some(Refusal::Stopped),
            Some(LeaseEnd::Expired) => Some(Refusal::Expired),
            None if has_passed(self.deadline) => Some(Refusal::Expired),
            None => state.sync_deadline.is_some_and(has_passed).then_some(Refusal::Unconfirmed),
        }
    }

    pub fn is_frozen(&self) -> bool {
        let state = lock(&self.state);
        state.is_frozen && state.ended.is_none()
    }

    /// A call that was made just before a pause waits here.
    pub fn await_thaw(&self) {
        let is_frozen = |state: &mut State| state.is_frozen && state.ended.is_none();
        drop(self.changed.wait_while(lock(&self.state), is_frozen));
    }

    pub fn set_sync_deadline(&self, deadline: Option<BootTime>) {
        lock(&self.state).sync_deadline = deadline;
    }

    pub fn freeze(&self, is_frozen: bool) {
        lock(&self.state).is_frozen = is_frozen;
        self.changed.notify_all();
    }

    /// The first cause stands.
    pub fn end(&self, why: LeaseEnd) {
        lock(&self.state).ended.get_or_insert(why);
        self.changed.notify_all();
    }
}
