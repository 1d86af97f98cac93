//! The attribute that says where a black-box test runs, and under which enforcers.

use proc_macro::{TokenStream, TokenTree};

/// Takes the place of `#[test]`. With `#[needs(systemd, bpf)]`, the function `f` is run as the test
/// `f::needs_systemd_and_bpf`, and `cargo xtask test` picks tests by that suffix. The test first
/// calls `crate::harness::assert_marks_are_met`.
#[proc_macro_attribute]
pub fn needs(marks: TokenStream, function: TokenStream) -> TokenStream {
    let marks = marks.into_iter().filter(|token| matches!(token, TokenTree::Ident(_)));
    let marks = Vec::from_iter(marks.map(|mark| mark.to_string()));
    let mut words = function.clone().into_iter().map(|token| token.to_string());
    let addition = match words.find(|word| word == "fn").and(words.next()) {
        Some(name) => format!(
            "mod {name} {{ #[test] fn needs_{}() {{
                crate::harness::assert_marks_are_met(&{marks:?});
                super::{name}()
            }} }}",
            marks.join("_and_")
        ),
        None => r#"compile_error!("`needs` goes on a function");"#.to_owned(),
    };
    function.into_iter().chain(addition.parse::<TokenStream>().expect("it is valid Rust")).collect()
}
