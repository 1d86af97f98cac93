//! `drpctl check` and the kernel give the same answer, on generated scopes and paths.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{Case, DEV, Ran};

/// Each name as an entry spells it, and as Python does.
const NAMES: &[(&str, &str)] =
    &[("a", "a"), ("ab", "ab"), ("b.k", "b.k"), (".e", ".e"), ("%2A%20%FF", r"* \xff")];
const PATTERNS: &[&str] =
    &["a", "ab", ".e", "%2A%20%FF", "*", "*", "**", "**", "**", "a*", "*.k", "*b*"];
const OPERATIONS: [(&str, &str); 4] =
    [("read", "reads"), ("write", "writes"), ("delete", "deletes"), ("run", "writes")];

fn generate_scope(rng: &mut Rng, root: &str, body: &mut Value) {
    let pattern = |rng: &mut Rng| -> String {
        (0..rng.usize(1..=2)).map(|_| format!("/{}", rng.choice(PATTERNS).unwrap())).collect()
    };
    for (operation, class) in OPERATIONS {
        for _ in 0..rng.usize(1..=3) {
            let entry = format!("file://{root}{}:{operation}", pattern(rng));
            body["scope"][class].as_array_mut().unwrap().push(json!(entry));
        }
    }
    let boundary = |rng: &mut Rng| {
        let operation = rng.choice(["*", "read", "write", "delete", "run"]).unwrap();
        json!(format!("deny:{operation}:file://{root}{}", pattern(rng)))
    };
    body["boundaries"] = (0..rng.usize(1..=3)).map(|_| boundary(rng)).collect();
}

#[needs(each_kernel, slow)]
fn check_and_the_kernel_agree() {
    let case = Case::new();
    case.issue("");
    let (base, root) = (
        fs::read_to_string(case.path("drp-receipt.json")).unwrap(),
        format!("{}/outside", case.root),
    );
    let (mut free, mut outcomes) = (case.free(), BTreeMap::<String, u32>::new());
    free.does(&["true = open('/usr/bin/true', 'rb').read()", "import shutil"]);

    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        case.write("drp-receipt.json", &base);
        case.reissue(|body| generate_scope(rng, &root, body));
        let (mut agent, mut expected) = (case.launch(), Vec::new());
        for _ in 0..30 {
            let names: Vec<_> =
                (0..rng.usize(1..=3)).map(|_| *rng.choice(NAMES).unwrap()).collect();
            let (written, raw): (Vec<&str>, Vec<&str>) = names.into_iter().unzip();
            let (operation, _) = rng.choice(OPERATIONS).unwrap();
            let entry = format!("file://{root}/{}:{operation}", written.join("/"));
            let path = format!("b'{root}/{}'", raw.join("/"));
            free.does(&[
                &format!("shutil.rmtree('{root}'); os.makedirs(os.path.dirname({path}))"),
                &format!("open({path}, 'wb').write(true); os.chmod({path}, 0o755)"),
            ]);

            let checked = Ran::of(&mut case.command(DEV, &["drpctl", "check", "--json", &entry]));
            let answer: Value = serde_json::from_str(&checked.out).unwrap();
            let action = match operation {
                "read" => format!("touch({path}, os.O_RDONLY)"),
                "write" => rng
                    .choice([format!("touch({path}, os.O_WRONLY)"), format!("os.utime({path})")])
                    .unwrap(),
                "delete" => format!("os.unlink({path})"),
                _ => format!("run({path})"),
            };
            let allowed = agent.attempt(&action).is_ok();
            assert_eq!(checked.code, Some(i32::from(!allowed)), "seed {seed}: {action}: {answer}");
            let reason = answer["reason"].as_str().unwrap_or("allowed");
            if !allowed {
                free.does(&[&action]);
                expected.push(format!("{reason} {}", entry.replace(&case.root, "")));
            }
            *outcomes.entry(reason.to_owned()).or_default() += 1;
        }
        case.assert_logged(agent, &expected.iter().map(String::as_str).collect::<Vec<_>>());
    }
    assert!(
        outcomes.len() == 4 && outcomes.values().all(|&count| count >= 10),
        "too one-sided: {outcomes:?}"
    );
}
