//! The file that says what a model is: `docs/models.md` has its format.

use std::path::Path;

use drp_protocol::model::{Component, MAX_NAME, UpdatePolicy, normalize};
use drp_protocol::text::{self, excerpt};
use serde::Deserialize;

use super::{Unmeasured, View, files};

const MAX_BYTES: u64 = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    format: Option<u32>,
    id: String,
    version: String,
    system_prompt: Option<String>,
    config: Option<String>,
    weights: Option<String>,
    #[serde(default)]
    provider_update: UpdatePolicy,
}

pub struct Description {
    pub id: String,
    pub version: String,
    pub policy: UpdatePolicy,
    /// Each path is joined to the description's directory.
    pub files: Vec<(Component, String)>,
}

impl Description {
    pub fn read(view: &dyn View, path: &Path) -> Result<Self, Unmeasured> {
        let bytes = files::read_small(view, path, MAX_BYTES)?;
        Self::parse(&bytes, path.parent().unwrap_or(path))
            .map_err(|cause| Unmeasured::at(path, cause))
    }

    fn parse(bytes: &[u8], directory: &Path) -> Result<Self, String> {
        let text = text::decode(bytes).map_err(|error| error.to_string())?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let written: Written = toml::from_str(&text).map_err(|error| {
            let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
            format!(
                "at line {}, {}; a description is TOML with `id` and `version` in quotes",
                before.split('\n').count(),
                excerpt(error.message())
            )
        })?;
        if let Some(format) = written.format.filter(|&format| format != 1) {
            return Err(format!("it is of format {format}, and this release reads format 1"));
        }
        for (name, value) in [("id", &written.id), ("version", &written.version)] {
            if normalize(value).is_empty() || value.len() > MAX_NAME {
                return Err(format!("`{name}` must have from 1 to {MAX_NAME} bytes"));
            }
        }
        let named = [
            (Component::SystemPrompt, written.system_prompt),
            (Component::RuntimeConfig, written.config),
            (Component::Weights, written.weights),
        ];
        let locate = |(component, path): (Component, Option<String>)| {
            Some(match directory.join(path.as_ref()?).into_os_string().into_string() {
                _ if path?.is_empty() => {
                    Err(format!("the path of the {component} is empty; leave its line out"))
                }
                Ok(path) => Ok((component, path)),
                Err(_) => Err("its path is not UTF-8; rename it".to_owned()),
            })
        };
        let files = named.into_iter().filter_map(locate).collect::<Result<_, _>>()?;
        Ok(Self {
            id: written.id,
            version: written.version,
            policy: written.provider_update,
            files,
        })
    }
}
