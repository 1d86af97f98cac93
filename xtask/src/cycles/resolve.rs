//! Finds the modules that a path passes through, following imports and re-exports.

use std::collections::BTreeSet;

use super::parse::{Modules, Segments};

/// Every module that `path`, written in `from`, passes through on the way to its definition.
pub fn dependencies(modules: &Modules, from: &[String], path: &[String]) -> BTreeSet<Segments> {
    let mut resolver = Resolver { modules, passed: BTreeSet::new(), in_progress: Vec::new() };
    resolver.follow(from, path);
    resolver.passed
}

enum Target {
    Module(Segments),
    /// Anything else, including all that belongs to other crates.
    Item,
}

struct Resolver<'a> {
    modules: &'a Modules,
    passed: BTreeSet<Segments>,
    /// The names being looked up, so that imports that lead back to themselves end.
    in_progress: Vec<Segments>,
}

impl Resolver<'_> {
    fn follow(&mut self, from: &[String], path: &[String]) -> Target {
        let mut at = from.to_vec();
        for segment in path {
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                name => match self.look_up(&at, name) {
                    Some(Target::Module(module)) => at = module,
                    _ => return Target::Item,
                },
            }
            self.passed.insert(at.clone());
        }
        Target::Module(at)
    }

    fn look_up(&mut self, scope: &[String], name: &str) -> Option<Target> {
        let full = [scope, &[name.to_owned()]].concat();
        if self.modules.contains_key(&full) {
            return Some(Target::Module(full));
        } else if self.in_progress.contains(&full) {
            return None;
        }
        let module = self.modules.get(scope)?;
        if module.items.iter().any(|item| item == name) {
            return Some(Target::Item);
        }
        self.in_progress.push(full);
        let target = match module.imports.iter().find(|(imported, _)| imported == name) {
            Some((_, path)) => Some(self.follow(scope, path)),
            None => module.globs.iter().find_map(|glob| self.look_up_through(scope, glob, name)),
        };
        self.in_progress.pop();
        target
    }

    /// A glob import is a dependency of a name only if it provides that name.
    fn look_up_through(&mut self, scope: &[String], glob: &[String], name: &str) -> Option<Target> {
        let before = self.passed.clone();
        let target = match self.follow(scope, glob) {
            Target::Module(source) => self.look_up(&source, name),
            Target::Item => None,
        };
        if target.is_none() {
            self.passed = before;
        }
        target
    }
}
