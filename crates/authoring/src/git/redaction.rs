//! Copies of the user's git settings that leave out credentials.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use super::settings::{Settings, content, is_include, parse};
use crate::credentials;

/// A copy of each of the files of `settings`, in their order. An include leads to the copy that
/// `place_of` names for the file with that index.
pub fn copies(settings: &Settings, place_of: impl Fn(usize) -> PathBuf) -> Vec<String> {
    let copy = |file: &PathBuf| {
        let entries = parse(&String::from_utf8_lossy(&content(file).unwrap_or_default()));
        let mut text = String::new();
        for (key, value) in entries.unwrap_or_default() {
            if is_include(&key) {
                let included = settings.included(file, &value);
                let index = settings.files.iter().position(|known| *known == included);
                text.extend(index.map(|index| including(&key, &place_of(index))));
            } else if !credentials::seem_to_be_in(&format!("{key} = {value}")) {
                text += &entry(&key, &value);
            }
        }
        text
    };
    settings.files.iter().map(copy).collect()
}

/// The lines by which `key`, such as `include.path`, includes a file.
pub fn including(key: &str, file: &Path) -> String {
    entry(key, &file.to_string_lossy())
}

fn entry(key: &str, value: &str) -> String {
    let quoted = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let (section, name) = key.rsplit_once('.').unwrap_or_default();
    let mut text = match section.split_once('.') {
        Some((section, subsection)) => format!("[{section} \"{}\"]\n", quoted(subsection)),
        None => format!("[{section}]\n"),
    };
    let _ = writeln!(text, "\t{name} = \"{}\"", quoted(value));
    text
}
