//! The attribute that says which guest a test needs.

use proc_macro::TokenStream;

/// Takes the place of `#[test]`. With `#[needs(systemd)]`, the function `f` is run as the test
/// `f::needs_systemd`, and `cargo xtask test` picks the guest by that suffix.
#[proc_macro_attribute]
pub fn needs(mark: TokenStream, function: TokenStream) -> TokenStream {
    let mut words = function.clone().into_iter().map(|token| token.to_string());
    let addition = match words.find(|word| word == "fn").and(words.next()) {
        Some(name) => format!("mod {name} {{ #[test] fn needs_{mark}() {{ super::{name}() }} }}"),
        None => r#"compile_error!("`needs` goes on a function");"#.to_owned(),
    };
    function.into_iter().chain(addition.parse::<TokenStream>().expect("it is valid Rust")).collect()
}
