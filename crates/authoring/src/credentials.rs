//! Guessing whether a file of settings holds a credential. It is a guess, and the review says so.

/// In the name of a setting.
const NAMES: [&str; 6] = ["_auth", "apikey", "_key", "pass", "secret", "token"];
/// At the start of a word.
const VALUES: [&str; 6] = ["ghp_", "github_pat_", "glpat-", "sk-", "xox", "akia"];

/// Comments count, since credentials get commented out.
pub fn seem_to_be_in(settings: &str) -> bool {
    settings.to_lowercase().lines().any(|line| {
        let before_equals =
            line.rsplit('=').skip(1).filter_map(|before| before.split_whitespace().last());
        let mut words =
            line.split(|character: char| character.is_whitespace() || "=:\"'".contains(character));
        let mut hosts = line.split("://").skip(1).filter_map(|url| url.split(['/', ' ']).next());
        before_equals.into_iter().any(|name| NAMES.iter().any(|part| name.contains(part)))
            || words.any(|word| {
                word == "authorization"
                    || (word.len() >= 20 && VALUES.iter().any(|start| word.starts_with(start)))
            })
            || hosts.any(|host| host.contains('@') && !host.starts_with("git@"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_told_from_plain_settings() {
        for text in [
            "//r.test/:_authToken=x",
            "index-url = https://u:p@r.test/",
            "# export A=1 MY_KEY=x",
            "DB_PASS=x",
            "export GH='ghp_0123456789abcdefghij'",
            "extraHeader = Authorization: Bearer x",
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
