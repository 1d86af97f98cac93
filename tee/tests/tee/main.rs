//! Quotes and measurements, on recordings of real hardware and on a chip in software.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod devices;
mod models;
mod recorded;
mod snp;
