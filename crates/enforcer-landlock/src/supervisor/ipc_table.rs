//! The System V objects that the supervisor has made for a sandbox.
//!
//! To the kernel each is `IPC_PRIVATE`, and its key is kept here. So a sandbox has keys of its own, and
//! cannot take one that a program outside will look for.

use std::collections::HashMap;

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
}

#[derive(Default)]
pub struct IpcTable {
    objects: HashMap<(Kind, i32), Made>,
    is_closed: bool,
}

/// An id is used again long after its object has gone. The supervisor removes queues and semaphores
/// itself, but a removed segment goes only when its last user detaches.
fn still_exists(kind: Kind, id: i32) -> bool {
    kind.find(id).is_ok_and(|creator| creator.is_none_or(|pid| pid == std::process::id()))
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
            self.objects.retain(|&(kind, id), _| still_exists(kind, id));
        }
        if self.is_closed || !self.has_room(kind, size) {
            return Err(Errno::NOSPC);
        }
        let id = kind.get(IPC_PRIVATE, size, flags)?;
        self.objects.insert((kind, id), Made { key, size });
        Ok(id)
    }

    fn has_room(&self, kind: Kind, size: u64) -> bool {
        let sets = self.objects.iter().filter(|((kind, _), _)| *kind == Kind::Semaphores);
        let semaphores = sets.fold(size, |sum, (_, made)| sum.saturating_add(made.size));
        self.objects.len() < MAX_OBJECTS
            && (kind != Kind::Semaphores || semaphores <= MAX_SEMAPHORES)
    }

    pub fn owns(&mut self, kind: Kind, id: i32) -> bool {
        let is_own = self.objects.contains_key(&(kind, id)) && still_exists(kind, id);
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
        for ((kind, id), _) in
            self.objects.drain().filter(|&((kind, id), _)| still_exists(kind, id))
        {
            let _ = kind.remove(id);
        }
    }
}
