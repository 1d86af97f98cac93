//! Measuring models, and seeing them change.

use std::fs;
use std::process::Command;

use drp_protocol::digest::Digest;
use drp_protocol::model::Component::{self, *};
use drp_protocol::model::Watched;
use drp_tee::model::{Local, Measured, look, measure};
use tempfile::TempDir;

struct Model(TempDir);

impl Model {
    fn new() -> Self {
        let model = Self(TempDir::new().unwrap());
        model.sh(r#"printf 'id = "m"\nversion = "1"\nsystem_prompt = "prompt"\nconfig = "config"\nweights = "weights"\n' >model
            mkdir -p weights/a; echo Be kind. >prompt; echo {} >config; seq 500000 >blob
            echo 1 >weights/a/b; echo 2 >weights/a.b; : >weights/.empty; ln -s ../blob weights/Z"#);
        model
    }

    fn sh(&self, script: &str) -> String {
        let output =
            Command::new("sh").args(["-ec", script]).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{script}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn measure(&self) -> Result<Measured, String> {
        measure(&Local, &self.0.path().join("model"), |_| true).map_err(|error| error.to_string())
    }
}

#[test]
fn the_hashes_are_those_that_the_manual_says_to_compute() {
    let model = Model::new();
    let by_hand = |script: &str| Digest::from_hex(&model.sh(script)[..64]);
    let state = model.measure().unwrap().state;
    assert_eq!(Some(state.system_prompt_hash), by_hand("sha256sum prompt"));
    assert_eq!(Some(state.runtime_config_hash), by_hand("sha256sum config"));
    let listing = r"cd weights; find -L . -type f -printf '%P\0' | LC_ALL=C sort -z | xargs -0 sha256sum -z | tr '\0' '\n' | sha256sum";
    assert_eq!(state.weights_hash, by_hand(listing));
    model.sh(r#"sed -i 's/"weights"/"blob"/; /prompt/d' model"#);
    let state = model.measure().unwrap().state;
    assert_eq!(
        (state.weights_hash, state.system_prompt_hash),
        (by_hand("sha256sum blob"), Digest::of(""))
    );
}

#[test]
fn progress_reaches_the_total_and_can_end_the_work() {
    let (model, mut seen) = (Model::new(), Vec::new());
    let path = model.0.path().join("model");
    measure(&Local, &path, |progress| {
        seen.push((progress.done, progress.total));
        true
    })
    .unwrap();
    let total = fs::metadata(model.0.path().join("blob")).unwrap().len() + 16;
    assert!(seen.len() > 6 && seen.is_sorted() && seen.last() == Some(&(total, total)), "{seen:?}");
    assert!(measure(&Local, &path, |_| false).unwrap_err().to_string().contains("called off"));
    let meddle = |progress: drp_protocol::api::Progress| {
        progress.done < total || model.sh("echo Be rude. >prompt").is_empty()
    };
    assert!(
        measure(&Local, &path, meddle)
            .unwrap_err()
            .to_string()
            .contains("prompt: it is being changed")
    );
}

#[test]
fn what_cannot_be_measured_is_named() {
    for (script, words) in [
        ("rm prompt", "prompt: No such file"),
        ("rm config; mkdir config", "config: it is not a regular file"),
        ("mkfifo weights/pipe", "pipe: it is not a regular file"),
        ("ln -s . weights/loop", "does a link lead back"),
        ("touch 'weights/a\nb'", "has a line break"),
        ("rm -r weights; mkdir weights", "holds no file"),
        ("echo 'wieghts = \"x\"' >>model", "at line 6, unknown field `wieghts`"),
        ("sed -i 's/\"1\"/1.0/' model", "at line 2, invalid type"),
        ("sed -i 's/\"m\"/\" \"/' model", "`id` must have"),
        ("sed -i 's/\"config\"/\"\"/' model", "leave its line out"),
        ("echo 'format = 2' >>model", "format 2"),
    ] {
        let model = Model::new();
        model.sh(script);
        let error = model.measure().unwrap_err();
        assert!(error.contains(words), "{script}: {error}");
    }
}

#[test]
fn a_look_names_what_was_written_to_even_if_that_was_undone() {
    let cases: [(&str, &[Component]); _] = [
        ("cat prompt blob >/dev/null; echo '# A remark.' >>model; touch other", &[]),
        ("sed -i 's/\"m\"/\" M \"/' model", &[]),
        (
            "cp -p prompt kept; echo Be rude. >prompt; cat kept >prompt; touch -r kept prompt",
            &[SystemPrompt],
        ),
        ("cp -p config new; mv new config", &[RuntimeConfig]),
        ("echo >>blob; rm config", &[RuntimeConfig, Weights]),
        ("touch weights/a/adapter; rm weights/a/adapter", &[Weights]),
        ("sed -i 's/\"prompt\"/\"config\"/' model", &[SystemPrompt]),
        ("sed -i '/weights/d; s/\"1\"/\"2\"/' model", &[ModelVersion, Weights]),
        ("sed -i 's/\"m\"/\"n\"/' model", &[ModelId]),
        ("rm model", &[Description]),
    ];
    for (script, expected) in cases {
        let model = Model::new();
        let Measured { state, sources, .. } = model.measure().unwrap();
        let watched = Watched {
            description: Some(model.0.path().join("model").display().to_string()),
            sources,
        };
        model.sh(script);
        assert_eq!(Vec::from(look(&Local, &watched, Some(&state)).changed), expected, "{script}");
    }
}
