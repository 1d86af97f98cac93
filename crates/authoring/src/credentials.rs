//! Guessing whether a file of settings holds a credential. It is a guess, and the review says so.

/// In the name of a setting.
const NAMES: [&str; 7] = ["_auth", "apikey", "extraheader", "_key", "pass", "secret", "token"];
/// At the start of a word.
const VALUES: [&str; 6] = ["ghp_", "github_pat_", "glpat-", "sk-", "xox", "akia"];

/// Comments count, since credentials get commented out.
pub fn seem_to_be_in(settings: &str) -> bool {
    settings.to_lowercase().lines().any(|line| {
        // YAML and headers put a space after the colon, which tells it from one inside a value.
        let names = line.rsplit('=').skip(1).chain(line.rsplit(": ").skip(1));
        let mut names = names.filter_map(|before| before.split_whitespace().last());
        let mut words =
            line.split(|character: char| character.is_whitespace() || "=:\"'".contains(character));
        names.any(|name| name == "key" || NAMES.iter().any(|part| name.contains(part)))
            || words.any(|word| {
                word == "authorization"
                    || (word.len() >= 20 && VALUES.iter().any(|start| word.starts_with(start)))
            })
            || has_login(line)
    })
}

/// Whether a URL in the text has a user's name or a password in it.
pub fn has_login(text: &str) -> bool {
    without_logins(text) != text
}

fn without_logins(text: &str) -> String {
    let without = |url: &str| {
        let authority = url.split(['/', ' ']).next().unwrap_or_default();
        let login = authority.rfind('@').filter(|&at| &authority[..at] != "git");
        url[login.map_or(0, |at| at + 1)..].to_owned()
    };
    let mut parts = text.split("://");
    let start = parts.next().map(str::to_owned);
    Vec::from_iter(start.into_iter().chain(parts.map(without))).join("://")
}

/// The settings without logins in URLs, and without the lines that seem to hold any other credential.
/// `None` if a credential may go on over several lines.
pub fn removed_from(settings: &str) -> Option<String> {
    let lines = settings.split(['\n', '\r']).filter(|line| !line.is_empty()).map(without_logins);
    let kept = lines.filter(|line| !seem_to_be_in(line)).map(|line| line + "\n");
    Some(kept.collect()).filter(|kept: &String| !kept.contains("PRIVATE KEY"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_removed_and_the_rest_is_kept() {
        let settings =
            "@a:registry=https://u:p@ss@r.test/@b\r\n//r.test/:_authToken=x\nkey=x\nfund=false";
        assert_eq!(removed_from(settings).unwrap(), "@a:registry=https://r.test/@b\nfund=false\n");
        assert_eq!(removed_from("key=-----BEGIN PRIVATE KEY\nAAAA\n-----END PRIVATE KEY"), None);
    }

    #[test]
    fn credentials_are_told_from_plain_settings() {
        for text in [
            "//r.test/:_authToken=x",
            "index-url = https://u:p@r.test/",
            "# export A=1 MY_KEY=x",
            "DB_PASS=x",
            "export GH='ghp_0123456789abcdefghij'",
            "extraHeader = Authorization: Bearer x",
            "extraHeader = X-Key:x",
            "  _authToken: x",
        ] {
            assert!(seem_to_be_in(text), "{text}");
        }
        for text in [
            "# no token",
            "registry=https://r.test/@scope",
            "providers = ['cargo:token']",
            "url = ssh://git@r.test/a",
        ] {
            assert!(!seem_to_be_in(text), "{text}");
        }
    }
}
