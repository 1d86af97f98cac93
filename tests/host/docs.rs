//! What the manual points to exists.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::{Path, PathBuf};

fn pages(directory: &str) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(directory).unwrap().map(|file| file.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|kind| kind == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn each_requirement_has_a_test_that_exists_or_a_stated_reason() {
    let mut cited = 0;
    for (_, text) in pages("../docs/conformance") {
        for row in text.lines().filter(|line| line.starts_with("| ")).skip(1) {
            let quoted = row.split('`').skip(1).step_by(2);
            let tests = Vec::from_iter(quoted.filter_map(|quoted| quoted.split_once("::")));
            let reasons = ["**Deviation:**", "Not for drp:", "A matter of wording:"];
            assert!(
                !tests.is_empty() || reasons.iter().any(|reason| row.contains(reason)),
                "{row}"
            );
            for (file, name) in tests {
                let source = fs::read_to_string(Path::new("..").join(file)).unwrap();
                let defines = |word| source.contains(&format!("{word} {name}("));
                assert!(["fn", "def", "function"].into_iter().any(defines), "{file}::{name}");
                cited += 1;
            }
        }
    }
    assert!(cited > 150, "{cited}");
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let mut text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        text.retain(|letter| letter.is_alphanumeric() || letter == '-');
        text
    };
    for (page, text) in ["..", "../docs", "../docs/conformance"].into_iter().flat_map(pages) {
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = |target: String| {
                target.lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            let holds = match wanted {
                "" => target.exists(),
                _ => fs::read_to_string(&target).is_ok_and(has_heading),
            };
            assert!(holds, "{}: {link}", page.display());
        }
    }
}
