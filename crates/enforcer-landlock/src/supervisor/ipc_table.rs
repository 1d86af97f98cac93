//! The System V objects that the supervisor has made for a sandbox.
//!
//! To the kernel each is `IPC_PRIVATE`, and its key is kept here. So a sandbox has keys of its own, and
//! cannot take one that a program outside will look for.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use drp_privsep::lock;
use libc::{IPC_CREAT, IPC_EXCL, IPC_PRIVATE};
use rustix::io::{Errno, Result};

use crate::sys::ipc::Kind;

/// A quarter of the shared memory segments that a host has by default.
const MAX_OBJECTS: usize = 1024;
/// Their memory is charged to the supervisor, which the receipt's limit does not cover.
const MAX_SEMAPHORES: u64 = 1 << 17;

struct Made {
    key: i32,
    /// In bytes or semaphores.
    size: u64,
    /// Its address tells this object from a later one with the same id.
    identity: Arc<()>,
}

type Identities = HashMap<(Kind, i32), Weak<()>>;

/// The object that each id was last given to, for any sandbox of this supervisor.
static LATEST: LazyLock<Mutex<Identities>> = LazyLock::new(Mutex::default);

#[derive(Default)]
pub struct IpcTable {
    objects: HashMap<(Kind, i32), Made>,
    is_closed: bool,
}

/// An id is used again long after its object has gone. The supervisor removes queues and semaphores
/// itself, but a removed segment goes only when its last user detaches.
fn still_exists(&(kind, id): &(Kind, i32), made: &Made) -> bool {
    let latest = lock(&LATEST);
    latest.get(&(kind, id)).is_some_and(|one| one.as_ptr() == Arc::as_ptr(&made.identity))
        && kind.find(id).is_ok_and(|creator| creator.is_none_or(|pid| pid == std::process::id()))
}

impl IpcTable {
    /// Does what `msgget`, `semget` or `shmget` would, among the sandbox's own keys.
    pub fn get(&mut self, kind: Kind, key: i32, size: u64, flags: i32) -> Result<i32> {
        if key == IPC_PRIVATE {
            return self.make(kind, key, size, flags);
        }
        let has_key = |(&(its_kind, id), made): (&(Kind, i32), &Made)| {
            (its_kind == kind && made.key == key).then_some((id, made.size))
        };
        match self.objects.iter().find_map(has_key).filter(|&(id, _)| self.owns(kind, id)) {
            Some(_) if flags & IPC_CREAT != 0 && flags & IPC_EXCL != 0 => Err(Errno::EXIST),
            Some((_, its_size)) if size > its_size => Err(Errno::INVAL),
            Some((id, _)) => Ok(id),
            None if flags & IPC_CREAT != 0 => self.make(kind, key, size, flags),
            None => Err(Errno::NOENT),
        }
    }

    fn make(&mut self, kind: Kind, key: i32, size: u64, flags: i32) -> Result<i32> {
        if !self.has_room(kind, size) {
            self.objects.retain(|name, made| still_exists(name, made));
        }
        if self.is_closed || !self.has_room(kind, size) {
            return Err(Errno::NOSPC);
        }
        let mut latest = lock(&LATEST);
        let id = kind.get(IPC_PRIVATE, size, flags)?;
        self.note(&mut latest, (kind, id), Made { key, size, identity: Arc::default() });
        Ok(id)
    }

    fn note(&mut self, latest: &mut Identities, name: (Kind, i32), made: Made) {
        latest.retain(|_, identity| identity.strong_count() > 0);
        latest.insert(name, Arc::downgrade(&made.identity));
        self.objects.insert(name, made);
    }

    fn has_room(&self, kind: Kind, size: u64) -> bool {
        let sets = self.objects.iter().filter(|((kind, _), _)| *kind == Kind::Semaphores);
        let semaphores = sets.fold(size, |sum, (_, made)| sum.saturating_add(made.size));
        self.objects.len() < MAX_OBJECTS
            && (kind != Kind::Semaphores || semaphores <= MAX_SEMAPHORES)
    }

    pub fn owns(&mut self, kind: Kind, id: i32) -> bool {
        let is_own =
            self.objects.get(&(kind, id)).is_some_and(|made| still_exists(&(kind, id), made));
        if !is_own {
            self.objects.remove(&(kind, id));
        }
        is_own
    }

    /// For an object that the sandbox [owns](Self::owns). A segment that is still attached loses its key,
    /// and can be attached again by its id.
    pub fn remove(&mut self, kind: Kind, id: i32) -> Result<()> {
        kind.remove(id)?;
        if self.owns(kind, id) {
            self.objects.entry((kind, id)).and_modify(|made| made.key = IPC_PRIVATE);
        }
        Ok(())
    }

    /// Removes every object, and makes no more.
    pub fn close(&mut self) {
        self.is_closed = true;
        for ((kind, id), _) in self.objects.drain().filter(|(name, made)| still_exists(name, made))
        {
            let _ = kind.remove(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_is_given_out_again_belongs_only_to_the_later_sandbox() {
        let (mut earlier, mut later, kind) =
            (IpcTable::default(), IpcTable::default(), Kind::Memory);
        let id = earlier.get(kind, IPC_PRIVATE, 1, 0o600).unwrap();
        assert!(earlier.owns(kind, id) && !later.owns(kind, id));

        // The kernel takes millions of objects to come round to an id.
        let made = Made { key: IPC_PRIVATE, size: 1, identity: Arc::default() };
        later.note(&mut lock(&LATEST), (kind, id), made);
        assert!(!earlier.owns(kind, id) && later.owns(kind, id));
        later.close();
        assert!(kind.find(id).is_err());
    }
}
