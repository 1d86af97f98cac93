//! Real tools under `drpctl run`, with packages from a registry that the test serves.

use std::sync::Once;

use crate::harness::{Case, internet};

const REGISTRY: &str = "http://packages.site.test/registry";
const ONLINE: &str = "--connect http://packages.site.test";

struct Work(Case);

impl Work {
    fn new() -> Self {
        static PUBLISHED: Once = Once::new();
        let case = Case::new();
        internet::ensure_running();
        PUBLISHED.call_once(|| {
            case.write("../registry.sh", include_str!("scripts/registry.sh"));
            let directory = format!("{}/registry", internet::FILES);
            case.sh(&format!(
                "mkdir {directory}; cd {directory}; bash {}/registry.sh {REGISTRY}",
                case.root
            ))
            .ok();
        });
        case.init_repository();
        let settings = format!(
            "registry={REGISTRY}/\n//a.test/:_authToken=secret\naudit=false\nupdate-notifier=false\n"
        );
        case.write("../home/.npmrc", &settings);
        Self(case)
    }

    #[track_caller]
    fn outside(&self, script: &str) -> String {
        let setup = format!(
            "export PATH=/opt/uv/bin:/opt/pnpm/node_modules/.bin:$PATH UV_DEFAULT_INDEX={REGISTRY}/simple \
             GOPROXY={REGISTRY} GOSUMDB=off GOFLAGS=-modcacherw"
        );
        self.0.sh(&format!("{setup}\n{script}")).ok()
    }

    /// Runs a script in `directory`, requires that nothing but probes was denied, and returns its output.
    #[track_caller]
    fn inside(&self, directory: &str, flags: &str, script: &str) -> String {
        let command = format!("drpctl run --yes {flags} bash -ec '{script}' 2>$OLDPWD/../said");
        let shown = self
            .outside(&format!("cd {directory}; {command} || {{ cat $OLDPWD/../said; false; }}"));
        let said = self.outside("cat ../said");
        assert!(!said.contains("denied; see"), "{said}");
        shown
    }

    /// A tool must fetch a package inside, and must also get it with no network from what the user has
    /// fetched outside. The user's own caches stay as they were.
    #[track_caller]
    fn installs(&self, online: &str, clean: &str, offline: &str, expected: &str) {
        assert!(self.inside(".", ONLINE, online).contains(expected));
        self.outside(&format!("{clean}; rm -rf ~/.cache/drp; {online}; {clean}"));
        let list = "cd; find .cache .npm go .local/share/pnpm -path .cache/drp -prune -o -type f -printf '%p %s %C@\\n' 2>&1 | sort";
        let before = self.outside(list);
        assert!(self.inside(".", "", offline).contains(expected));
        assert_eq!(self.outside(list), before);
    }
}

#[needs(time)]
fn npm_has_its_settings_and_a_cache_that_starts_full_and_is_its_own() {
    let work = Work::new();
    work.0.write("package.json", r#"{"dependencies": {"needed": "1"}}"#);
    let (online, offline) =
        ("npm install; node -r needed -e 0", "npm ci --offline; node -r needed -e 0");
    work.installs(online, "rm -r node_modules", offline, "from npm");
    assert_eq!(work.inside(".", "", "npm config get registry"), format!("{REGISTRY}/\n"));

    work.outside("mkdir ~/.npm/_npx; touch ~/.npm/_npx/tool");
    let through_link =
        "echo >>$(find ${npm_config_cache:-~/.npm}/_cacache/content-v2 ! -type d | head -1)";
    for change in ["echo >>~/.npm/_npx/tool", through_link] {
        work.0.run("", change).fails(1, "Permission denied");
        work.outside(change);
    }
}

#[needs(time)]
fn pnpm_installs() {
    let work = Work::new();
    work.0.write("package.json", "{}");
    let (online, offline) =
        ("pnpm add needed; node -r needed -e 0", "pnpm install --offline; node -r needed -e 0");
    work.installs(online, "rm -r node_modules", offline, "from npm");
}

#[needs(time)]
fn uv_makes_an_environment() {
    let work = Work::new();
    let project = "[project]\nname = 'a'\nversion = '1'\nrequires-python = '>=3.11'\ndependencies = ['needed']\n";
    work.0.write("pyproject.toml", project);
    work.installs(
        "uv run python -m needed",
        "rm -r .venv",
        "uv run --offline python -m needed",
        "from uv",
    );
}

#[needs(time)]
fn go_fetches_builds_and_runs() {
    let work = Work::new();
    work.0.write("go.mod", "module a\ngo 1.19\n");
    work.0.write(
        "a.go",
        "package main\nimport \"site.test/needed\"\nfunc main() { println(needed.Text) }\n",
    );
    work.installs("go mod tidy; go run . 2>&1", "true", "go run . 2>&1", "from go");
}

#[needs(time)]
fn a_package_inside_a_monorepo_installs_builds_and_commits_and_its_siblings_stay_as_they_are() {
    let work = Work::new();
    work.outside(
        r#"mkdir -p web library crate/src; echo {} >package.json; echo 'packages: [web, library]' >pnpm-workspace.yaml
           echo '{"name": "web", "dependencies": {"library": "workspace:*"}}' >web/package.json
           echo '{"name": "library", "dependencies": {"needed": "1"}}' >library/package.json
           echo 'require("needed")' >library/index.js; echo node_modules >.gitignore
           printf '[workspace]\nresolver = "2"\nmembers = ["crate"]\n' >Cargo.toml
           printf '[package]\nname = "a"\nedition = "2021"\n' >crate/Cargo.toml
           echo 'fn main() { println!("built") }' >crate/src/main.rs"#,
    );
    let script = "pnpm install --silent; node -r library -e 0; git add .; git commit -qm web";
    assert_eq!(work.inside("web", ONLINE, script), "from npm\n");
    assert_eq!(work.inside("crate", "", "cargo run -q"), "built\n");
    work.0.sh("cd web; drpctl run --yes touch ../library/index.js").fails(1, "Permission denied");
    work.outside("touch library/index.js");
}

#[needs(time)]
fn a_headless_browser_with_its_own_sandbox_off_loads_a_page_from_the_sessions_server() {
    let work = Work::new();
    let server = "require('http').createServer((_, reply) => reply.end('<script>document.write(6 * 7)</script>'))
                      .listen(0, function () { console.log(this.address().port) })";
    work.0.write("server.js", server);
    let script = "coproc node server.js; read port <&$COPROC
                  /usr/lib/chromium/chromium --headless --no-sandbox --disable-gpu --disable-background-networking \
                      --dump-dom http://localhost:$port/";
    work.0.run("", script).succeeds("<body>42</body>");
}
