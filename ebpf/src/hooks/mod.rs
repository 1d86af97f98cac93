//! The programs, a file for each family of hooks. Each is named after the hook it attaches to.

mod addresses;
mod attributes;
mod descriptors;
mod exec;
mod files;
mod inet;
mod interfaces;
mod ioctls;
mod ipc;
mod moves;
mod packets;
mod session;
mod unix;
