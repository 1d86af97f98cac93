//! Loading the kernel programs, and the maps that tell them about sessions.

mod btf;
mod fields;
mod hooks;
pub mod load;
mod makers;
mod maps;
mod object;
pub mod pins;
mod policies;
mod rings;
mod sessions;
mod unfit;

pub use self::maps::{Full, Plain};
pub use self::pins::pinned;
pub use self::rings::Rings;
pub use self::sessions::Kernel;
pub use self::unfit::Unfit;
