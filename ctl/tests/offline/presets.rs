//! Presets, and the flags that came with them.

use serde_json::json;

use crate::home::{Home, ISSUE};

impl Home {
    /// Requires what `check` says about each `PATH:operation`, where `~` is the home.
    #[track_caller]
    pub fn decides(&self, allowed: &[&str], denied: &[&str]) {
        for (actions, status) in [(allowed, 0), (denied, 1)] {
            for action in actions {
                self.expect(
                    status,
                    &format!("drpctl check file://{}", action.replace('~', "$HOME")),
                );
            }
        }
    }
}

#[test]
fn the_coding_preset_grants_the_project_and_toolchains_and_nothing_personal() {
    let home = Home::new();
    home.expect(0, "mkdir -p ~/sdk/{bin,lib} ~/.local/{bin,lib,share/keyrings} ~/bin ~/lib ~/Documents; touch ~/sdk/bin/npm");
    home.expect(
        0,
        &format!("PATH=~/sdk/bin:~/.local/bin:~/bin:~:.:$PATH {ISSUE} -y --preset coding"),
    );
    home.decides(
        &[
            "~/project/a:write",
            "~/project/a:run",
            "~/sdk/lib/a:read",
            "~/bin/a:run",
            "~/.npm/a:delete",
            "/etc:read",
        ],
        &[
            "~/sdk/lib/a:write",
            "~/.local/share/keyrings/a:read",
            "~/Documents/a:read",
            "~/.npm:delete",
            "/etc/shadow:read",
        ],
    );
    home.decides(
        &["~/.npm/a/.env:write", "~/project/a/.env:delete", "/tmp/a:create"],
        &["~/project/a/.env:read", "~/project/.env:write", "/tmp/a:read"],
    );
    assert!(home.path(".npm").is_dir());
    home.says(1, &format!("cd ~; {ISSUE} -y --preset coding"), "run this in a project's directory");
}

#[test]
fn settings_that_hold_a_credential_are_left_out() {
    let home = Home::new();
    home.expect(0, "echo 'alias l=ls' >~/.bashrc; echo 'export API_TOKEN=x' >~/.profile");
    home.says(0, &format!("{ISSUE} -y --preset coding"), "~/.profile seems to hold a credential");
    home.decides(&["~/.bashrc:read"], &["~/.profile:read", "~/.bashrc:write"]);
}

#[test]
fn a_planted_pointer_to_another_repository_is_not_believed() {
    let home = Home::new();
    home.expect(0, "git init -q ~/private");
    for plant in [
        "echo gitdir: ~/private/.git >.git",
        "ln -s ~/private/.git .git",
        "git init -q; echo ~/private/.git >.git/commondir",
    ] {
        home.expect(0, &format!("rm -rf .git; {plant}; {ISSUE} -y --preset coding"));
        home.decides(&[], &["~/private/.git/HEAD:read"]);
    }
}

#[test]
fn hooks_are_fixed_wherever_the_repository_keeps_them() {
    let home = Home::new();
    home.expect(0, "git init -q; git config core.hooksPath .husky/_; git init -q --bare .git/modules/a/b; mkdir part");
    home.expect(0, &format!("{ISSUE} -y --preset coding"));
    let hooks = [
        "~/project/.git/hooks/a:write",
        "~/project/.husky/pre-commit:write",
        "~/project/.git/modules/a/b/hooks/a:write",
    ];
    home.decides(&["~/project/.git/config:write"], &hooks);

    home.expect(0, &format!("cd part; {ISSUE} -y --preset coding --out ../drp-receipt.json"));
    home.decides(
        &["~/project/.git/index:write", "~/project/a:read"],
        &["~/project/a:write", hooks[0]],
    );
}

#[test]
fn a_users_file_adds_to_the_preset_of_its_name_or_is_a_preset_by_itself() {
    let home = Home::new();
    home.expect(
        0,
        r#"mkdir -p ~/.config/drp/presets ~/data; cd ~/.config/drp/presets
           printf 'read = ["${DATA:-~/data}", "$UNSET/a"]\r\n[with.absent-tool]\r\nwrite = ["~/data"]\r\n' >coding.toml
           echo 'connect = ["api.test:443"]' >model.toml"#,
    );
    home.says(0, "drpctl preset", "\nhidden-secrets\nmodel\nopencode\n");
    home.says(0, "drpctl preset coding", "# From ~/.config/drp/presets/coding.toml");
    home.expect(
        0,
        &format!(
            "{ISSUE} -y --preset coding --preset model; drpctl check tcp://api.test:443:connect"
        ),
    );
    home.decides(&["~/data/a:read", "~/project/a:write"], &["~/data/a:write", "/a:read"]);

    for (text, expected) in [
        ("\\nreed = []", "line 2: unknown field `reed`"),
        ("version = 2", "it is version 2"),
        ("read = \"a\"", "line 1: invalid type"),
    ] {
        home.says(1, &format!("printf '{text}' >own.toml; {ISSUE} -y --preset own.toml"), expected);
    }
    home.says(1, &format!("{ISSUE} -y --preset codng"), "one of: aider, claude, codex, coding");
}

#[test]
fn a_boundary_can_be_lifted_unless_it_guards_the_signing_key() {
    let home = Home::new();
    home.says(0, &format!("{ISSUE} -y --write . --lift 'deny:*:file:///**/.env'"), "is lifted");
    home.decides(&["~/project/.env:read"], &["~/project/.env.local:read"]);
    home.says(1, &format!("{ISSUE} -y --lift 'deny:*:file:///etc'"), "no such boundary");
    home.says(
        1,
        &format!("{ISSUE} -y --lift 'deny:*:file:///**/.config/drp/**'"),
        "could sign its own receipts",
    );
}

#[test]
fn a_grant_of_ssh_opens_the_known_hosts_and_no_key() {
    let home = Home::new();
    home.expect(0, "mkdir ~/.ssh; touch ~/.ssh/{known_hosts,work}");
    home.expect(0, &format!("{ISSUE} -y --write . --connect git.test:22 --read ~/.ssh/work"));
    home.decides(
        &["~/.ssh/known_hosts:read"],
        &["~/.ssh/work:read", "~/.ssh/known_hosts:write", "~/project/.ssh/a:read"],
    );
}

#[test]
fn limits_are_shown_and_signed() {
    let home = Home::new();
    home.says(0, &format!("{ISSUE} -y --memory 1.5G --processes 64"), "use 1536 MiB of memory");
    assert_eq!(home.receipt()["limits"], json!({"memoryBytes": 3_u64 << 29, "processes": 64}));
    home.says(2, &format!("{ISSUE} -y --memory 512"), "with its unit");
}

#[test]
fn what_an_agent_left_behind_does_not_widen_the_next_receipt() {
    let home = Home::new();
    home.expect(
        0,
        r#"mkdir -p ~/private ~/sdk ~/.cargo ~/.npm/objects secrets; touch ~/private/a ~/sdk/{cargo,npm} ~/sdk/.env 'secrets/*.pem'
           ln -s ~/private/a ~/.cargo/'.package-cache*'; ln -s ~/private target; ln -s ~/private bin; ln -s project ~/alias
           echo gitdir: ~/.npm >.git; printf '[core]\nworktree = %s\n' "$PWD" >~/.npm/config"#,
    );
    let environment = "PATH=~/alias/bin:~/sdk:$PATH CARGO_TARGET_DIR=~/alias/target";
    home.says(
        0,
        &format!("{environment} {ISSUE} -y --preset coding --deny 'secrets/*.pem'"),
        "so it is not granted",
    );
    home.decides(
        &["~/.cargo/.package-cache:write"],
        &["~/private/a:read", "~/.npm:delete", "~/project/secrets/a.pem:read", "~/sdk/.env:read"],
    );

    home.expect(
        0,
        &format!("rm .git; git init -q; touch '.git/hooks/**'; {ISSUE} -y --preset coding"),
    );
    home.decides(&[], &["~/project/.git/hooks/pre-commit:write"]);
    home.says(
        0,
        &format!("{ISSUE} -y --write target"),
        "target is a link, so it is ~/private that can be written",
    );
}

#[test]
fn ssh_gets_what_its_settings_include_and_public_keys() {
    let home = Home::new();
    home.expect(
        0,
        "mkdir -p ~/.ssh/conf.d; cd ~/.ssh; ssh-keygen -qN '' -t ed25519 -f id_ed25519; cp id_ed25519 conf.d/key.conf
         cp id_ed25519 false.pub; touch conf.d/{a.conf,notes} hosts
         printf 'include = conf.d/*.conf config\\nUserKnownHostsFile ~/.ssh/hosts\\n' >config",
    );
    home.expect(0, &format!("{ISSUE} -y --write . --connect ssh://git@git.test/a"));
    home.decides(
        &["~/.ssh/conf.d/a.conf:read", "~/.ssh/hosts:read", "~/.ssh/id_ed25519.pub:read"],
        &[
            "~/.ssh/id_ed25519:read",
            "~/.ssh/conf.d/key.conf:read",
            "~/.ssh/conf.d/notes:read",
            "~/.ssh/false.pub:read",
        ],
    );
}

#[test]
fn a_link_on_path_brings_the_installation_that_it_leads_to_and_no_more() {
    let home = Home::new();
    home.expect(
        0,
        "mkdir -p ~/bin ~/a/node_modules/b ~/venv/{bin,lib} ~/python/{bin,lib} ~/scripts; cd
         touch a/node_modules/b/cli python/bin/python scripts/{tool,notes} data; ln -s ~/python/bin/python venv/bin
         echo \"#!$HOME/venv/bin/python\" >venv/bin/agent; chmod +x a/node_modules/b/cli {python,venv}/bin/* scripts/tool
         ln -s ~/a/node_modules/b/cli ~/venv/bin/agent ~/scripts/tool ~/data ~/project/planted bin; ln -s ~/scripts/notes project/planted
         chmod +x scripts/notes",
    );
    home.expect(0, &format!("PATH=~/bin:$PATH {ISSUE} -y --preset Coding"));
    home.decides(
        &[
            "~/a/node_modules/c/d:read",
            "~/venv/lib/a:read",
            "~/python/lib/a:read",
            "~/scripts/tool:run",
        ],
        &["~/a/other:read", "~/scripts/notes:read", "~/data:read"],
    );
}
