//! An HTTP server for strangers: TLS, and a limit on all that a client can make it hold.

mod body;
mod reply;
mod server;
mod service;

pub(crate) use self::body::Share;
pub use self::reply::Reply;
pub use self::server::Server;
pub(crate) use self::server::serve;
pub use self::service::{Request, Service};
