//! The programs, a file for each family of hooks. Each is named after the hook it attaches to.

mod attributes;
mod descriptors;
mod exec;
mod files;
mod inet;
mod loopback;
mod moves;
mod session;
mod unix;
