//! A method of [`Daemon`](crate::Daemon) for each route. `docs/api.md` is the reference.

mod approvals;
mod evidence;
mod receipts;
mod sessions;
