//! Reading git's settings. Every include is followed, whatever its condition.

use std::fs::File;
use std::io::Read as _;
use std::iter::Peekable;
use std::path::{Path, PathBuf};
use std::str::Chars;

/// The most files that are read for one set of settings.
const MAX_FILES: usize = 1024;
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The key under which a file that cannot be parsed is listed in [`Settings::entries`].
pub const UNREADABLE: &str = "(unreadable)";

/// The entries of some git configuration files.
pub struct Settings {
    /// What `~` expands to.
    pub home: PathBuf,
    /// The files that were looked for, whether or not they exist.
    pub files: Vec<PathBuf>,
    /// Each key as `section.name` or `section.subsection.name`, with its value.
    pub entries: Vec<(String, String)>,
}

/// `$XDG_CONFIG_HOME/git`, or `~/.config/git`.
pub fn user_directory(home: &Path) -> PathBuf {
    let base =
        std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|base| base.is_absolute());
    base.unwrap_or_else(|| home.join(".config")).join("git")
}

/// The system's settings and the user's.
pub fn of_user(home: &Path) -> Settings {
    let mut settings = Settings::new(home);
    settings.read(Path::new("/etc/gitconfig"));
    users_files(home).iter().for_each(|file| settings.read(file));
    settings
}

/// The files that git reads the user's settings from, in order.
pub(crate) fn users_files(home: &Path) -> Vec<PathBuf> {
    let named =
        std::env::var_os("GIT_CONFIG_GLOBAL").map(PathBuf::from).filter(|file| file.is_absolute());
    named.map_or_else(
        || vec![user_directory(home).join("config"), home.join(".gitconfig")],
        |file| vec![file],
    )
}

pub(super) fn is_include(key: &str) -> bool {
    key == "include.path" || (key.starts_with("includeif.") && key.ends_with(".path"))
}

impl Settings {
    /// No settings yet.
    pub fn new(home: &Path) -> Self {
        Self { home: home.to_owned(), files: Vec::new(), entries: Vec::new() }
    }

    /// Adds the entries of a file, and of the files that it includes.
    pub fn read(&mut self, file: &Path) {
        if self.files.iter().any(|known| known == file) {
            return;
        }
        let content = content(file).unwrap_or_default();
        let is_whole = self.files.len() < MAX_FILES && (content.len() as u64) < MAX_FILE_BYTES;
        let Some(entries) = parse(&String::from_utf8_lossy(&content)).filter(|_| is_whole) else {
            return self.entries.push((UNREADABLE.to_owned(), file.display().to_string()));
        };
        self.files.push(file.to_owned());
        for (key, value) in entries {
            let included = is_include(&key).then(|| self.included(file, &value));
            self.entries.push((key, value));
            included.inspect(|included| self.read(included));
        }
    }

    /// The file that an include in `file` names.
    pub(super) fn included(&self, file: &Path, value: &str) -> PathBuf {
        file.with_file_name("").join(self.expand(value))
    }

    /// The last value of a key, as a path.
    pub fn path(&self, wanted: &str) -> Option<PathBuf> {
        self.entries.iter().rfind(|(key, _)| key == wanted).map(|(_, value)| self.expand(value))
    }

    /// The files that git reads under these settings, which are the user's.
    pub(crate) fn files_in_use(&self) -> Vec<PathBuf> {
        let named =
            ["core.excludesfile", "core.attributesfile", "commit.template", "http.sslcainfo"]
                .map(|key| self.path(key));
        let mut files: Vec<PathBuf> =
            named.into_iter().flatten().filter(|path| path.is_absolute()).collect();
        files.extend(self.files.iter().cloned());
        files.extend(["ignore", "attributes"].map(|name| user_directory(&self.home).join(name)));
        files.push("/etc/gitattributes".into());
        files
    }

    fn expand(&self, value: &str) -> PathBuf {
        Path::new(value).strip_prefix("~").map_or(value.into(), |rest| self.home.join(rest))
    }
}

pub(super) fn parse(text: &str) -> Option<Vec<(String, String)>> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let (mut rest, mut section, mut entries) = (text.chars().peekable(), String::new(), Vec::new());
    while let Some(&first) = rest.peek() {
        match first {
            '#' | ';' => drop(rest.find(|&next| next == '\n')),
            '[' => section = header(&mut rest)?,
            _ if first.is_ascii_whitespace() => drop(rest.next()),
            _ if first.is_ascii_alphabetic() => {
                let name = word(&mut rest);
                while rest.next_if(|next| matches!(next, ' ' | '\t')).is_some() {}
                let value = if rest.next_if_eq(&'=').is_some() {
                    value(&mut rest)?
                } else {
                    "true".to_owned()
                };
                entries.push((format!("{section}.{name}"), value));
            }
            _ => return None,
        }
    }
    Some(entries)
}

fn word(rest: &mut Peekable<Chars<'_>>) -> String {
    let is_part = |next: &char| next.is_ascii_alphanumeric() || matches!(next, '-' | '.');
    std::iter::from_fn(|| rest.next_if(is_part)).collect::<String>().to_ascii_lowercase()
}

/// `[section]` or `[section "subsection"]`.
fn header(rest: &mut Peekable<Chars<'_>>) -> Option<String> {
    rest.next();
    let mut section = word(rest);
    while rest.next_if(|next| matches!(next, ' ' | '\t')).is_some() {}
    if rest.next_if_eq(&'"').is_some() {
        section.push('.');
        loop {
            match rest.next().filter(|&next| next != '\n')? {
                '"' => break,
                '\\' => section.push(rest.next()?),
                other => section.push(other),
            }
        }
    }
    rest.next_if_eq(&']').map(|_| section)
}

fn value(rest: &mut Peekable<Chars<'_>>) -> Option<String> {
    let (mut value, mut is_quoted) = (String::new(), false);
    while let Some(next) =
        rest.next_if(|&next| next != '\n' && (is_quoted || !matches!(next, '#' | ';')))
    {
        match next {
            '"' => is_quoted = !is_quoted,
            '\\' => value.extend(match rest.next()? {
                '\n' => None,
                'n' => Some('\n'),
                't' => Some('\t'),
                other => Some(other),
            }),
            other => value.push(other),
        }
    }
    (!is_quoted).then(|| value.trim().to_owned())
}

/// What a regular file holds. Anything else, such as a FIFO, is not opened.
pub(crate) fn content(file: &Path) -> Option<Vec<u8>> {
    let mut content = Vec::new();
    File::open(Some(file).filter(|file| file.is_file())?)
        .ok()?
        .take(MAX_FILE_BYTES)
        .read_to_end(&mut content)
        .ok()?;
    Some(content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_is_found_wherever_git_allows_it() {
        let text = "\u{feff}; x\r\n[Core] hooksPath = \"a #b\" # c \\\n\tbare\n[branch \"x]\\\"\"]merge=a\\\nb\n[a.B]c=";
        let entries: Vec<String> =
            parse(text).unwrap().iter().map(|(key, value)| format!("{key}={value}")).collect();
        assert_eq!(
            entries,
            ["core.hookspath=a #b", "core.bare=true", "branch.x]\".merge=ab", "a.b.c="]
        );
    }

    #[test]
    fn what_git_would_refuse_is_not_guessed_at() {
        for text in ["[core", "[a \"b]\n", "[a]\nb = \"c\n", "[a]\n!b"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
