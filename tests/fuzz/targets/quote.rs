//! See `src/quote.rs`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drp_fuzz::run("quote", input));
