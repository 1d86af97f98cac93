//! Fitting a review on one screen. Whatever is left out is counted.

use drp_protocol::text::printable;

/// One more line asks the question.
pub const MAX_LINES: usize = 14;
const WIDTH: usize = 80;
const INDENT: usize = 12;

pub struct Row {
    pub label: &'static str,
    pub items: Vec<String>,
    /// How many of the first items are shown even if the screen then overflows.
    pub kept: usize,
}

impl Row {
    /// On at most `room` lines. An item is never cut, so a long one makes its line longer.
    fn lines(&self, room: usize) -> Vec<String> {
        let with_first = |shown: usize| {
            let rest = (shown < self.items.len())
                .then(|| format!("and {} more", self.items.len() - shown));
            wrapped(self.label, self.items[..shown].iter().cloned().chain(rest))
        };
        let room = if self.kept > 0 { room.max(with_first(self.kept).len()) } else { room };
        // No item is shorter than two characters with its comma.
        let most = self.items.len().min(room * WIDTH / 2);
        let fitting = (1..=most).rev().map(with_first).find(|lines| lines.len() <= room);
        fitting.unwrap_or_else(|| {
            let parts = with_first(1);
            vec![format!("  {}", Vec::from_iter(parts.iter().map(|line| line.trim())).join(" "))]
        })
    }
}

fn wrapped(label: &str, items: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for item in items.map(|item| printable(&item)) {
        match lines.last_mut() {
            None => lines.push(format!("{:INDENT$}{item}", format!("  {label}"))),
            Some(line) if line.chars().count() + item.chars().count() + 3 <= WIDTH => {
                *line += &format!(", {item}")
            }
            Some(line) => {
                line.push(',');
                lines.push(format!("{:INDENT$}{item}", ""));
            }
        }
    }
    lines
}

/// A warning for the end of a screen whose start may have scrolled away.
pub fn overflow(screen: &[String]) -> Option<String> {
    const SMALL_TERMINAL: usize = 24;
    let height: usize = screen.iter().map(|line| line.chars().count().div_ceil(WIDTH)).sum();
    (height >= SMALL_TERMINAL)
        .then(|| format!("WARNING: these terms take {height} lines. Scroll up, and read them all."))
}

/// Each row gets a line. The notes come next, and then the rows take turns at what is left.
pub fn fit(heading: Vec<String>, rows: Vec<Row>, notes: &[String]) -> Vec<String> {
    let mut spare = MAX_LINES.saturating_sub(heading.len() + rows.len());
    let notes = first_lines(
        Vec::from_iter(notes.iter().map(|note| format!("Note: {note}"))),
        spare,
        "notes",
    );
    spare = spare.saturating_sub(notes.len());
    let (wanted, mut rooms) =
        (Vec::from_iter(rows.iter().map(|row| row.lines(MAX_LINES).len())), vec![1; rows.len()]);
    for (room, row) in rooms.iter_mut().zip(&rows) {
        *room = row.lines(1).len();
        spare = spare.saturating_sub(*room - 1);
    }
    for _ in 0..spare {
        let short = rooms.iter_mut().zip(&wanted).filter(|(room, wanted)| **room < **wanted);
        short.min_by_key(|(room, _)| **room).into_iter().for_each(|(room, _)| *room += 1);
    }
    let body = rows.iter().zip(rooms).flat_map(|(row, room)| row.lines(room));
    heading.into_iter().chain(body).chain(notes).collect()
}

/// At most `room` lines, of which the last says how many `things` are left out.
pub fn first_lines(mut lines: Vec<String>, room: usize, things: &str) -> Vec<String> {
    if lines.len() > room {
        let hidden = lines.split_off(room.saturating_sub(1)).len();
        lines.push(format!("And {hidden} more {things}, among the details."));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_that_must_be_kept_are_shown_with_a_warning_if_they_overflow() {
        let items = Vec::from_iter((0..500).map(|number| format!("<{number}>")));
        let screen =
            |kept| fit(Vec::new(), vec![Row { label: "Change", items: items.clone(), kept }], &[]);
        assert!(screen(400).join("").contains("<399>") && overflow(&screen(400)).is_some());
        assert!(screen(3).len() == MAX_LINES && overflow(&screen(3)).is_none());
    }

    #[test]
    fn any_number_of_items_and_notes_fits_and_what_is_left_out_is_counted() {
        for (count, length) in [(1, 5), (7, 20), (500, 9), (3, 300)] {
            let items = Vec::from_iter((0..count).map(|number| format!("<{number:0length$}>")));
            let rows = Vec::from_iter((0..10).map(|_| Row {
                label: "Change",
                items: items.clone(),
                kept: 0,
            }));
            let screen = fit(vec![String::new(); 2], rows, &items).join("\n");
            assert!(screen.lines().count() <= MAX_LINES, "{screen}");
            let counts = screen
                .split("nd ")
                .skip(1)
                .map(|rest| rest.split(' ').next().unwrap().parse::<usize>().unwrap());
            assert_eq!(screen.matches('<').count() + counts.sum::<usize>(), 11 * count, "{screen}");
        }
    }
}
