//! A stand-in for configfs-tsm at its real path, through FUSE, with a [`Chip`] behind it. It serves
//! one request at a time.

use std::ffi::OsStr;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use drp_testkit::{Chip, Patches};
use fuser::*;

use super::{Ran, daemon};

const ATTRIBUTES: [&str; 7] =
    ["provider", "generation", "privlevel_floor", "privlevel", "inblob", "outblob", "auxblob"];
const ENTRY: u64 = 2;

#[derive(Default)]
pub struct Behaviour {
    /// What to change in each report before it is signed.
    pub changes: Patches<'static>,
    /// How many more requests find the device busy.
    pub busy: u32,
    generation: u64,
    inblob: Vec<u8>,
    opened: Vec<u8>,
}

pub struct Tsm {
    pub behaviour: Arc<Mutex<Behaviour>>,
    session: Option<BackgroundSession>,
}

impl Tsm {
    /// The daemon is started again, to find it.
    pub fn plug_in(chip: Arc<Chip>, config: &str) -> Self {
        sh("mount -t tmpfs tsm /sys/kernel/config; mkdir -p /sys/kernel/config/tsm/report");
        let behaviour = Arc::default();
        let reports = Reports(chip, Arc::clone(&behaviour));
        let session =
            spawn_mount(reports, "/sys/kernel/config/tsm/report", &Config::default()).unwrap();
        let tsm = Self { behaviour, session: Some(session) };
        daemon::restart_with(config);
        tsm
    }
}

impl Drop for Tsm {
    fn drop(&mut self) {
        daemon::kill();
        drop(self.session.take());
        sh("umount -l /sys/kernel/config");
    }
}

fn sh(script: &str) {
    Ran::of(Command::new("sh").args(["-ec", script])).ok();
}

struct Reports(Arc<Chip>, Arc<Mutex<Behaviour>>);

fn attributes(inode: u64) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode),
        kind: if inode <= ENTRY { FileType::Directory } else { FileType::RegularFile },
        perm: 0o700,
        size: 0,
        blocks: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: 4096,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
    }
}

fn name_of(inode: INodeNo) -> &'static str {
    ATTRIBUTES[(inode.0 - ENTRY - 1) as usize]
}

impl Filesystem for Reports {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match ATTRIBUTES.iter().position(|known| name == *known && parent.0 == ENTRY) {
            Some(index) => {
                reply.entry(&Duration::ZERO, &attributes(ENTRY + 1 + index as u64), Generation(0))
            }
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &attributes(inode.0));
    }

    fn mkdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.1.lock().unwrap().generation = 0;
        reply.entry(&Duration::from_secs(600), &attributes(ENTRY), Generation(0));
    }

    fn rmdir(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.ok();
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let state = &mut *self.1.lock().unwrap();
        state.opened = match name_of(inode) {
            "provider" => "sev_guest\n".into(),
            "generation" => format!("{}\n", state.generation).into(),
            "privlevel_floor" => "0\n".into(),
            "outblob" => self.0.report(&state.inblob, state.changes),
            "auxblob" => self.0.table(),
            _ => Vec::new(),
        };
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let state = &mut *self.1.lock().unwrap();
        if name_of(inode) == "outblob" && state.busy > 0 {
            state.busy -= 1;
            return reply.error(Errno::EBUSY);
        }
        // Less than was asked for, as a read may give.
        let rest = &state.opened[offset as usize..];
        reply.data(&rest[..rest.len().min(size as usize).min(500)]);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let state = &mut *self.1.lock().unwrap();
        state.generation += 1;
        if name_of(inode) == "inblob" {
            state.inblob = data.to_vec();
        }
        reply.written(data.len() as u32);
    }
}
