//! The calls on files. Each looks its paths up once, decides on what it then holds, and acts on that.

pub mod attributes;
pub mod descriptors;
pub mod entries;
pub mod moves;
pub mod open;
pub mod watches;
