//! Laying the rows of an automaton into the comb of [`drp_common::automaton`].

use std::collections::HashMap;

use drp_common::automaton::{MOVE_CLASS, MOVES_TO, OTHERWISE, ROW_WIDTH, VACANT, VERDICT, cell};
use drp_common::verdict::Verdict;

use super::dfa::State;
use super::moves::Class;
use super::{MAX_CELLS, TooLarge};

pub fn pack(states: &[State], classes: &HashMap<u32, Class>) -> Result<Vec<u32>, TooLarge> {
    let mut cells: Vec<u32> = Vec::new();
    let mut bases: Vec<u32> = Vec::with_capacity(states.len());

    // Each row takes the first place that fits after the row before it, so the time is linear.
    let mut base = 0;
    for (number, state) in (0..).zip(states) {
        let row = row(state, classes.get(&number), |_| 0);
        loop {
            cells.resize(base + ROW_WIDTH as usize, VACANT);
            if row.iter().all(|&(symbol, _)| cells[base + symbol as usize] == VACANT) {
                break;
            }
            base += 1;
        }
        if cells.len() > MAX_CELLS {
            return Err(TooLarge);
        }
        write(&mut cells[base..], &row);
        bases.push(base as u32);
    }

    // Now that every state has its place, the transitions can name them.
    for ((number, state), &base) in (0..).zip(states).zip(&bases) {
        let row = row(state, classes.get(&number), |next| bases[next as usize]);
        write(&mut cells[base as usize..], &row);
    }
    Ok(cells)
}

/// The symbols of a state with their values.
fn row(state: &State, class: Option<&Class>, place: impl Fn(u32) -> u32) -> Vec<(u32, u32)> {
    let mut row = vec![(OTHERWISE, place(state.otherwise))];
    row.extend(state.edges.iter().map(|&(byte, next)| (byte.into(), place(next))));
    if state.verdict != Verdict::SILENT {
        row.push((VERDICT, state.verdict.untagged().0));
    }
    if let Some(class) = class {
        row.push((MOVE_CLASS, class.number));
        row.extend(class.moves_to.iter().map(|target| (MOVES_TO + target, 0)));
    }
    row
}

fn write(cells: &mut [u32], row: &[(u32, u32)]) {
    for &(symbol, value) in row {
        cells[symbol as usize] = cell(symbol, value);
    }
}
