use std::path::Path;

/// The cycles of a crate made of `files`, whose root is `lib.rs`.
fn cycles(files: &[(&str, &str)]) -> Vec<String> {
    let read = |wanted: &Path| {
        files.iter().find(|(name, _)| wanted == Path::new(name)).map(|(_, text)| (*text).to_owned())
    };
    super::cycles_in(Path::new("lib.rs"), &read).unwrap()
}

/// Whether there is a cycle when `a` uses `b`, and `b.rs` and the end of `lib.rs` are as given.
fn has_cycle(root: &str, b: &str) -> bool {
    let root = format!("mod a; mod b; mod c {{ pub struct C; }} {root}");
    !cycles(&[("lib.rs", &root), ("a.rs", "use crate::b::B; pub struct A;"), ("b.rs", b)])
        .is_empty()
}

#[test]
fn a_cycle_is_printed_once_with_a_line_for_each_edge() {
    let found = cycles(&[
        ("lib.rs", "mod a; mod b; mod c; mod outside;"),
        ("a.rs", "use crate::{\n    b::B,\n};"),
        ("b/mod.rs", "mod inner;"),
        ("b/inner.rs", "\n\nfn f() { crate::c::g() }"),
        ("c.rs", "use super::a;"),
        ("outside.rs", "use crate::a;"),
    ]);
    assert_eq!(found, ["a.rs:2: a uses b\nb/inner.rs:3: b uses c\nc.rs:1: c uses a\n"]);
}

#[test]
fn siblings_in_a_folder_are_checked_but_a_parent_and_its_child_may_use_each_other() {
    let with = |y| {
        cycles(&[
            ("lib.rs", "mod a;"),
            ("a.rs", "mod x; #[path = \"other.rs\"] mod y; use x::X; struct Shared;"),
            ("a/x.rs", "use super::{Shared, y::Y};"),
            ("other.rs", y),
        ])
    };
    assert!(with("use super::Shared;").is_empty());
    assert_eq!(with("use super::X;"), ["a/x.rs:1: a::x uses a::y\nother.rs:1: a::y uses a::x\n"]);
}

#[test]
fn every_way_to_name_a_module_counts() {
    for b in [
        "use crate::a::{self as other};",
        "use crate::a::*;",
        "pub use super::a::A;",
        "struct B(Vec<crate::a::A>);",
        "fn f() { use crate::a::A; }",
        "fn f() { println!(\"{}\", (crate::a::A)); }",
        "macro_rules! m { () => { $crate::a::A } }",
        "struct B { #[serde(with = \"crate::a\")] field: u8 }",
        "#[cfg(not(test))] mod inner { use super::super::a; }",
        "use super::*; fn f(_: a::A) {}",
    ] {
        assert!(has_cycle("", b), "{b}");
    }
}

#[test]
fn re_exports_at_the_root_are_followed() {
    assert!(has_cycle("pub use a::A;", "use crate::A;"));
    assert!(has_cycle("pub use self::a::A as Renamed;", "fn f(_: crate::Renamed) {}"));
    assert!(has_cycle("#[doc(hidden)] pub use a as old;", "use crate::old::A;"));
    assert!(has_cycle("pub use c::*; pub use a::*;", "use crate::A;"));
    assert!(!has_cycle("pub use a::*; pub use c::*;", "use crate::C;"));
}

#[test]
fn tests_comments_strings_and_hidden_re_exports_do_not_count() {
    for b in [
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "#[cfg(test)] mod tests;",
        "#[cfg(test)] use crate::a::A;",
        "/// See [`crate::a::A`].\nstruct B;",
        "const B: &str = \"crate::a::A\";",
        "#[doc(hidden)] pub use crate::a::A;",
        "use other_crate::a::A; use serde::{self};",
    ] {
        assert!(!has_cycle("", b), "{b}");
    }
    assert!(has_cycle("", "#[doc(hidden)] pub use crate::a::A; fn f(_: A) {}"));
}
