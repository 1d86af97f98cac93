//! The graph of dependencies between sibling modules, and its cycles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::parse::{Modules, Segments};
use super::resolve;

/// For each module, the siblings that it depends on, each with the first `file:line` that does.
type Graph = BTreeMap<Segments, BTreeMap<Segments, String>>;

/// Describes the shortest cycle through each module that is on one, with a line for each edge.
pub fn cycles(modules: &Modules) -> Vec<String> {
    let graph = build(modules);
    let mut cycles = Vec::from_iter(graph.keys().filter_map(|start| shortest_cycle(&graph, start)));
    cycles.sort_by_key(Vec::len);
    let mut seen = BTreeSet::new();
    cycles.retain(|cycle| seen.insert(BTreeSet::from_iter(cycle.clone())));
    cycles.iter().map(|cycle| describe(&graph, cycle)).collect()
}

fn build(modules: &Modules) -> Graph {
    let mut graph = Graph::new();
    for (name, module) in modules {
        for (path, line) in &module.references {
            for target in resolve::dependencies(modules, name, path) {
                // The edge is between the two ancestors that are siblings, if there are such.
                if let Some(depth) = name.iter().zip(&target).position(|(one, other)| one != other)
                {
                    let edges = graph.entry(name[..=depth].to_vec()).or_default();
                    let place = || format!("{}:{line}", module.file.display());
                    edges.entry(target[..=depth].to_vec()).or_insert_with(place);
                }
            }
        }
    }
    graph
}

/// Searches breadth first. The cycle begins and ends with `start`.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a Segments) -> Option<Vec<&'a Segments>> {
    let (mut queue, mut reached) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = queue.pop_front() {
        for next in graph.get(*route.last()?).into_iter().flat_map(BTreeMap::keys) {
            let longer = [route.as_slice(), &[next]].concat();
            if next == start {
                return Some(longer);
            } else if reached.insert(next) {
                queue.push_back(longer);
            }
        }
    }
    None
}

fn describe(graph: &Graph, cycle: &[&Segments]) -> String {
    let edge = |(&from, &to): (&&Segments, &&Segments)| {
        format!("{}: {} uses {}\n", graph[from][to], from.join("::"), to.join("::"))
    };
    cycle.iter().zip(&cycle[1..]).map(edge).collect()
}
