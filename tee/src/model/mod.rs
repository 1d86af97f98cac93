//! Measuring a model from the files that its description names, and noticing when they change.

mod description;
mod files;
mod view;

use std::path::{Path, PathBuf};

use drp_protocol::api::Progress;
use drp_protocol::digest::Digest;
use drp_protocol::model::{Changes, Component, Source, State, UpdatePolicy, Watched};
use drp_protocol::text::{self, excerpt};

use self::description::Description;
use self::files::Listing;
pub use self::view::{Local, View};

/// A file that could not be measured.
#[derive(Debug, thiserror::Error)]
#[error("cannot measure {}: {cause}", excerpt(&path.to_string_lossy()))]
pub struct Unmeasured {
    path: PathBuf,
    cause: String,
}

impl Unmeasured {
    fn at(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// A model, measured.
#[derive(Clone, Debug)]
pub struct Measured {
    /// What it is.
    pub state: State,
    /// What its description asks for after a provider's update.
    pub policy: UpdatePolicy,
    /// Its files, as they were while they were read.
    pub sources: Vec<Source>,
}

/// Measures the model that the file at `description` describes, in constant memory. `go_on` is
/// told of the progress, and can end the work.
pub fn measure(
    view: &dyn View,
    description: &Path,
    mut go_on: impl FnMut(Progress) -> bool,
) -> Result<Measured, Unmeasured> {
    let description = Description::read(view, description)?;
    let list = |(component, path): &(Component, String)| Listing::of(view, *component, path);
    let listings: Vec<Listing> = description.files.iter().map(list).collect::<Result<_, _>>()?;
    let total = listings.iter().map(Listing::bytes).fold(0, u64::saturating_add);
    let mut progress = Progress { done: 0, total };
    let mut hash = |component: Component| {
        let listing = listings.iter().find(|listing| listing.component == component);
        let advance = &mut |bytes: u64| {
            progress.done += bytes;
            go_on(progress)
        };
        listing.map(|listing| listing.hash(view, advance)).transpose()
    };
    let state = State {
        model_id: description.id,
        model_version: description.version,
        system_prompt_hash: hash(Component::SystemPrompt)?.unwrap_or(Digest::of("")),
        runtime_config_hash: hash(Component::RuntimeConfig)?.unwrap_or(Digest::of("")),
        weights_hash: hash(Component::Weights)?,
    };
    let sources = Vec::from_iter(listings.iter().map(Listing::source));
    match sources.iter().find(|source| !is_unchanged(view, source)) {
        Some(changed) => Err(Unmeasured::at(Path::new(&changed.path), files::CHANGING)),
        None => Ok(Measured { state, policy: description.policy, sources }),
    }
}

/// The source for a file of instructions, which must hold `expected`.
pub fn instructions(view: &dyn View, path: &str, expected: &str) -> Result<Source, Unmeasured> {
    let listing = Listing::of(view, Component::Instructions, path)?;
    // UTF-32 takes up to four times the room.
    let bytes = files::read_small(view, Path::new(path), 4 * expected.len() as u64 + 4)?;
    if text::decode(&bytes).is_ok_and(|text| text == expected)
        && is_unchanged(view, &listing.source())
    {
        Ok(listing.source())
    } else {
        Err(Unmeasured::at(Path::new(path), files::CHANGING))
    }
}

/// What one look at a session's files shows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Look {
    /// The components that are, or may have been, different since the launch.
    pub changed: Changes,
    /// The state with the id and version that the description now gives, if it can be read.
    pub described: Option<State>,
}

/// Looks for changes without reading any large file. A write counts whatever it wrote, since a
/// change can be undone between two looks. `state` is the model as it was at the launch.
pub fn look(view: &dyn View, watched: &Watched, state: Option<&State>) -> Look {
    let written = watched.sources.iter().filter(|source| !is_unchanged(view, source));
    let mut changed = Vec::from_iter(written.map(|source| source.component));
    let mut described = None;
    if let Some((path, state)) = watched.description.as_ref().zip(state) {
        match Description::read(view, Path::new(path)) {
            Err(_) => changed.push(Component::Description),
            Ok(Description { id, version, files, .. }) => {
                let of_model = watched
                    .sources
                    .iter()
                    .filter(|source| source.component != Component::Instructions);
                let before =
                    Vec::from_iter(of_model.map(|source| (source.component, source.path.clone())));
                let is_in_one =
                    |file: &&(Component, String)| before.contains(file) != files.contains(file);
                changed.extend(
                    before.iter().chain(&files).filter(is_in_one).map(|&(component, _)| component),
                );
                let now = State { model_id: id, model_version: version, ..state.clone() };
                changed.extend(state.changes(&now).iter());
                described = Some(now);
            }
        }
    }
    Look { changed: changed.into(), described }
}

fn is_unchanged(view: &dyn View, source: &Source) -> bool {
    Listing::of(view, source.component, &source.path).is_ok_and(|now| now.source() == *source)
}
