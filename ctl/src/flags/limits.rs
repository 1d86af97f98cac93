//! `--memory` and `--processes`.

use std::num::{NonZeroU32, NonZeroU64};

use drp_protocol::receipt::Limits;

#[derive(clap::Args)]
pub struct LimitFlags {
    /// The most memory that each session may use, such as 512M or 8G
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<NonZeroU64>,
    /// The most processes and threads that each session may have
    #[arg(long, value_name = "COUNT")]
    processes: Option<NonZeroU32>,
}

impl LimitFlags {
    pub fn limits(&self) -> Limits {
        Limits { memory_bytes: self.memory, processes: self.processes }
    }
}

fn size(text: &str) -> Result<NonZeroU64, &'static str> {
    let text = text.to_ascii_uppercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = ["K", "M", "G", "T"]
        .iter()
        .position(|letter| matches!(unit.strip_prefix(letter), Some("" | "B" | "IB")));
    let bytes = power
        .zip(number.trim().parse::<f64>().ok())
        .map(|(power, number)| number * 1024_f64.powi(power as i32 + 1));
    bytes
        .filter(|bytes| (2_f64.powi(20)..2_f64.powi(50)).contains(bytes))
        .and_then(|bytes| NonZeroU64::new(bytes as u64))
        .ok_or("write a size from 1M to 1000T with its unit, such as 512M or 1.5G")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_its_unit() {
        for (text, bytes) in
            [("512M", 512 << 20), ("1.5g", 3 << 29), ("2 GiB", 2 << 30), ("1024kb", 1 << 20)]
        {
            assert_eq!(size(text).unwrap().get(), bytes, "{text}");
        }
        for text in ["512", "0M", "-1G", "1,5G", "G", "1X", "NaNG", "9999999T", ""] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
