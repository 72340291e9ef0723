//! An overview as a picture: rows of whole groups, under a bar of where the space went.

use super::{Overview, legend};
use crate::cli::report::count;
use crate::util::{Escaped, HumanSize};

// Lengths are in pixels.
const LEFT: u64 = 96;
const WIDTH: u64 = 768;
const ROW: u64 = 38;
const BAR: u64 = 22;
/// From a legend's mark to its words.
const CAPTION: u64 = 18;
/// The number of columns in a legend.
const COLUMNS: u64 = 3;
const MAX_ROWS: u64 = 8;
/// Marks that stand closer than this many pixels would hide the map.
const CLOSEST: u64 = 6;

fn text(x: u64, y: u64, style: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // XML has no way to hold these two.
    let words = words.replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}");
    format!(r#"<text x="{x}" y="{y}"{style}>{words}</text>"#)
}

fn rect(x: u64, y: u64, width: u64, height: u64, colour: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>"#)
}

fn backup_mark(x: u64, y: u64) -> String {
    format!(r##"<path d="M{x} {y}l-4 -8h8z" fill="#d62728"/>"##)
}

fn group_mark(x: u64, y: u64) -> String {
    rect(x, y, 1, BAR, "#555")
}

fn flex_mark(x: u64, y: u64) -> String {
    rect(x - 1, y, 3, BAR + 6, "#000")
}

fn column(n: u64) -> u64 {
    LEFT + n * WIDTH / COLUMNS
}

/// Draws the key that explains the marks.
fn draw_key(y: u64, parts: &mut Vec<String>) {
    let keys = [
        (backup_mark(column(0) + 4, y + 15), "Backup superblock"),
        (group_mark(column(1) + 4, y), "Start of a group"),
        (flex_mark(column(2) + 4, y - 3), "Start of a flex group"),
    ];
    for (n, (mark, words)) in (0..).zip(keys) {
        parts.extend([mark, text(column(n) + CAPTION, y + 15, "", words)]);
    }
}

impl Overview {
    pub(super) fn svg(&self) -> String {
        let mut parts =
            vec![text(LEFT, 28, r#" font-size="16" font-weight="bold""#, &self.title())];
        let y = self.draw_space(&mut parts);
        let y = self.draw_groups(y + 28, &mut parts);
        draw_key(y, &mut parts);
        let (width, height) = (LEFT + WIDTH + 24, y + ROW);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"13\">\n{}\n{}\n</svg>\n",
            rect(0, 0, width, height, "#fff"),
            parts.join("\n"),
        )
    }

    fn title(&self) -> String {
        let summary = &self.summary;
        let (total, used) = (
            HumanSize(summary.blocks * u64::from(summary.block_size)),
            HumanSize(summary.used_bytes),
        );
        let figures = format!("{total}, {used} used, {}", count(summary.groups, "block group"));
        if self.label.is_empty() { figures } else { format!("{}: {figures}", Escaped(&self.label)) }
    }

    /// Draws the bar of where the space went, with its legend, and returns the `y` of its last line.
    fn draw_space(&self, parts: &mut Vec<String>) -> u64 {
        let summary = &self.summary;
        let scaled = |bytes: u64| bytes / u64::from(summary.block_size) * WIDTH / summary.blocks;
        let (mut before, mut y) = (0, 0);
        for (n, (legend, bytes)) in (0..).zip(self.space()) {
            let (from, to) = (scaled(before), scaled(before + bytes));
            parts.push(rect(LEFT + from, 42, to - from, 14, legend.colour));
            before += bytes;
            let x = column(n % COLUMNS);
            y = 80 + n / COLUMNS * 20;
            parts.push(rect(x, y - 11, 12, 12, legend.colour));
            parts.push(text(
                x + CAPTION,
                y,
                "",
                &format!("{}, {}", legend.words, HumanSize(bytes)),
            ));
        }
        y
    }

    /// Draws the rows from `y` down, and returns the `y` below them.
    fn draw_groups(&self, mut y: u64, parts: &mut Vec<String>) -> u64 {
        let (summary, map) = (&self.summary, &self.map);
        // A journal device has no groups to speak of, and gets one row.
        let groups = u64::from(summary.groups).max(1);
        let per_group = if groups == 1 { summary.blocks } else { summary.blocks_per_group };
        let (per_row, flex) =
            (groups.div_ceil(MAX_ROWS).next_power_of_two(), u64::from(map.groups_per_flex));
        let legible = |every: u64| every * WIDTH / per_row >= CLOSEST;
        for first in (0..groups.div_ceil(per_row)).map(|row| row * per_row) {
            let block_at =
                |x: u64| map.first_block + first * per_group + x * per_row * per_group / WIDTH;
            let pixels: Vec<_> = (0..WIDTH)
                .take_while(|&x| block_at(x) < summary.blocks)
                .map(|x| self.main_purpose(block_at(x)..block_at(x + 1).max(block_at(x) + 1)))
                .collect();
            let mut x = LEFT;
            for run in pixels.chunk_by(|a, b| a == b) {
                parts.push(rect(x, y, run.len() as u64, BAR, legend(run[0]).colour));
                x += run.len() as u64;
            }
            parts.push(text(LEFT - 10, y + 16, r#" text-anchor="end""#, &format!("group {first}")));
            let mut last_backup = 0;
            for group in first..groups.min(first + per_row) {
                let x = LEFT + (group - first) * WIDTH / per_row;
                if flex > 1 && group % flex == 0 && legible(flex) {
                    parts.push(flex_mark(x, y));
                } else if legible(1) {
                    parts.push(group_mark(x, y));
                }
                if x > last_backup
                    && map.backup_groups.binary_search_by_key(&group, |&g| g.into()).is_ok()
                {
                    parts.push(backup_mark(x, y));
                    last_backup = x;
                }
            }
            y += ROW;
        }
        y
    }
}
