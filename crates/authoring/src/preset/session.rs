//! What the keys of a preset that set up a session add to a draft: variables, files, and a profile.

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::Connect;

use super::format::Preset;
use super::places::file_name;
use crate::credentials;
use crate::directories::NewDirectory;
use crate::draft::{Draft, Profile};
use crate::paths::as_text;
use crate::project::Project;

const NOTE: &str = include_str!("../../presets/sandbox-note.md");

fn value_of(variable: &str) -> Option<String> {
    std::env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(|value| value.to_string_lossy().into_owned())
}

impl Preset {
    /// `name` is that of the preset's file.
    pub(super) fn prepare_session(
        &self,
        name: &str,
        draft: &mut Draft,
        project: &Project,
    ) -> Result<()> {
        self.pass_variables(draft)?;
        for (variable, value) in &self.set {
            let value = filled(value, name, draft, project)?;
            draft.variables.set.insert(variable.clone(), value);
        }
        for (file, content) in &self.files {
            let content = filled(content, name, draft, project)?;
            draft.add_file(project, &format!("{name}/{}", file_name(file)?), content);
        }
        let Some(table) = &self.profile else { return Ok(()) };
        let mut fill = |text: &String| filled(text, name, draft, project);
        let arguments: Vec<String> =
            table.arguments.iter().map(&mut fill).collect::<Result<_>>()?;
        let first_state = table
            .first_state
            .iter()
            .map(|(file, content)| Ok((file_name(file)?.to_owned(), fill(content)?)));
        let files: Vec<_> = first_state.collect::<Result<_>>()?;
        if !files.is_empty() {
            state(name, draft, project).files.extend(files);
        }
        let profile = draft
            .profile
            .get_or_insert_with(|| Profile { title: name.to_owned(), ..Profile::default() });
        profile.arguments.extend(arguments);
        profile.instructions.extend_from_slice(&table.instructions);
        table.title.as_ref().inspect(|title| profile.title.clone_from(title));
        if !table.task.is_empty() {
            profile.task.clone_from(&table.task);
        }
        Ok(())
    }

    fn pass_variables(&self, draft: &mut Draft) -> Result<()> {
        draft.variables.is_filtered |= self.filter_env;
        for name in self.env.iter().chain(&self.endpoints) {
            // A URL with a login in it is a secret, whatever the variable is called.
            match value_of(name).is_some_and(|value| credentials::has_login(&value)) {
                true => draft.cautions.push(format!(
                    "${name} holds a login, so it is removed; add --env {name} to pass it on."
                )),
                false => _ = draft.variables.ordinary.insert(name.clone()),
            }
        }
        for (name, url) in self.endpoints.iter().filter_map(|name| Some((name, value_of(name)?))) {
            // The message leaves the URL out, for the same reason.
            let peers = crate::peers::entries(&url, Connect).ok();
            draft.grants.extend(
                peers.with_context(|| format!("${name} is not a URL; correct it or unset it"))?,
            );
        }
        for (name, hosts) in self.secrets.iter().filter(|(name, _)| value_of(name).is_some()) {
            draft.variables.secrets.insert(name.clone());
            draft.add_peers(hosts, Connect)?;
        }
        Ok(())
    }
}

/// The profile's own directory, which is granted when it is first asked for.
fn state<'a>(name: &str, draft: &'a mut Draft, project: &Project) -> &'a mut NewDirectory {
    let path = project.storage.agent_state(name);
    draft.add_ancestors(&path);
    draft.state = Some(path.clone());
    draft.add_directory(NewDirectory { path, ..NewDirectory::default() })
}

/// Replaces each placeholder. What is put in its place is not searched again.
fn filled(text: &str, name: &str, draft: &mut Draft, project: &Project) -> Result<String> {
    let (mut done, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('{') {
        done += before;
        let (word, tail) = after.split_once('}').unwrap_or_default();
        let place = match word {
            "state" => state(name, draft, project).path.clone(),
            "files" => project.storage.generated().join(name),
            "note" => draft.add_file(project, "sandbox-note.md", NOTE.to_owned()),
            "tmp" => draft.temporary_directory.as_deref().unwrap_or("/tmp").into(),
            "project" => project.here.clone(),
            "note_text" => {
                (done, rest) = (done + NOTE, tail);
                continue;
            }
            _ => {
                done.push('{');
                rest = after;
                continue;
            }
        };
        done += &as_text(&place)?;
        rest = tail;
    }
    Ok(done + rest)
}
