//! Pictures. A disk is a bar of its partitions, and a filesystem is a bar of where the space went.
//! Rows of whole groups stand under that of an ext filesystem.

use super::{Legend, Overview, legend};
use crate::cli::describe;
use crate::cli::report::count;
use crate::util::{Escaped, HumanSize, fit};
use crate::{Artifact, FatSummary, Filesystem, GptPartition, Purpose};
use std::ops::Range;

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
/// The least width of a partition that its number is written in.
const NUMBERED: u64 = 18;
const BLOB_COLOUR: &str = "#d62728";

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

/// Drawings, one below another.
#[derive(Default)]
pub(super) struct Picture {
    parts: Vec<String>,
    /// The `y` below all that has been drawn.
    height: u64,
}

/// The pixels that stand for a range of `total` bytes. There is one at least.
fn pixels(range: &Range<u64>, total: u64) -> Range<u64> {
    let x = |at: u64| -> u64 {
        fit(u128::from(at.min(total)) * u128::from(WIDTH) / u128::from(total.max(1)))
    };
    let start = x(range.start).min(WIDTH - 1);
    LEFT + start..LEFT + x(range.end).max(start + 1)
}

fn colour_of(partition: &GptPartition) -> &'static str {
    match (&partition.filesystem, partition.holds) {
        (Some(Filesystem::Fat(_)), _) => "#f28e2b",
        (Some(_), _) => "#4e79a7",
        (None, Some(crate::partition::signatures::HASH_TREE)) => "#59a14f",
        (None, Some(_)) => "#b07aa1",
        (None, None) => "#8c8c8c",
    }
}

impl Picture {
    pub(super) fn finish(self) -> String {
        let (width, height) = (LEFT + WIDTH + 24, self.height);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"13\">\n{}\n{}\n</svg>\n",
            rect(0, 0, width, height, "#fff"),
            self.parts.join("\n"),
        )
    }

    fn draw_title(&mut self, title: &str) {
        let style = r#" font-size="16" font-weight="bold""#;
        self.parts.push(text(LEFT, self.height + 28, style, title));
        self.height += 42;
    }

    /// Draws one line of a legend, in the column that starts at `x`.
    fn draw_caption(&mut self, x: u64, y: u64, colour: &str, words: &str) {
        self.parts.extend([rect(x, y - 11, 12, 12, colour), text(x + CAPTION, y, "", words)]);
    }

    /// Draws the bar of where the space went, with its legend.
    fn draw_space(&mut self, space: impl Iterator<Item = (Legend, u64)>, total: u64) {
        let scaled =
            |bytes: u64| -> u64 { fit(u128::from(bytes) * u128::from(WIDTH) / u128::from(total)) };
        let (top, mut before) = (self.height, 0);
        for (n, (legend, bytes)) in (0..).zip(space) {
            let (from, to) = (scaled(before), scaled(before + bytes));
            self.parts.push(rect(LEFT + from, top, to - from, 14, legend.colour));
            before += bytes;
            self.height = top + 38 + n / COLUMNS * 20;
            let words = format!("{}, {}", legend.words, HumanSize(bytes));
            self.draw_caption(column(n % COLUMNS), self.height, legend.colour, &words);
        }
    }

    /// Draws nothing for an artifact without a partition table.
    pub(super) fn with_disk(mut self, disk: &Artifact) -> Self {
        let Some(table) = &disk.table else { return self };
        let (size, partitions) = (disk.size_bytes, count(disk.partitions.len(), "partition"));
        let kind = describe::table_words(table.kind);
        self.draw_title(&format!("A disk of {}, with {kind} of {partitions}", HumanSize(size)));
        let top = self.height;
        self.parts.push(rect(LEFT, top, WIDTH, ROW, legend(Purpose::Free).colour));
        self.height += ROW + 24;
        for partition in &disk.partitions {
            let (x, colour) = (pixels(&partition.range, size), colour_of(partition));
            // A gap of one pixel keeps neighbours of one colour apart.
            self.parts.push(rect(x.start, top, (x.end - x.start - 1).max(1), ROW, colour));
            if x.end - x.start >= NUMBERED {
                let style = r##" text-anchor="middle" fill="#fff" font-weight="bold""##;
                let number = partition.number.to_string();
                self.parts.push(text(x.start.midpoint(x.end), top + 24, style, &number));
            }
            let (name, len) =
                (describe::name(partition), partition.range.end - partition.range.start);
            let (size, start) = (HumanSize(len), HumanSize(partition.range.start));
            let words = format!("{name}: {size} at {start}, {}", describe::content(partition));
            self.draw_caption(LEFT, self.height, colour, &words);
            self.height += 20;
        }
        for blob in &disk.blobs {
            let x = pixels(blob, size);
            self.parts.push(rect(x.start, top, x.end - x.start, ROW, BLOB_COLOUR));
            let (size, start) = (HumanSize(blob.end - blob.start), HumanSize(blob.start));
            self.draw_caption(LEFT, self.height, BLOB_COLOUR, &format!("Blob: {size} at {start}"));
            self.height += 20;
        }
        self
    }

    pub(super) fn with_fat(mut self, summary: &FatSummary) -> Self {
        let FatSummary { bits, size_bytes, used_bytes, available_bytes, .. } = *summary;
        let figures =
            format!("FAT{bits}, {}, {} used", HumanSize(size_bytes), HumanSize(used_bytes));
        self.draw_title(&labelled(summary.label.as_bytes(), figures));
        let clusters = u64::from(summary.clusters) * u64::from(summary.cluster_size);
        let space = [
            (Legend { words: "Metadata", ..legend(Purpose::OtherMetadata) }, size_bytes - clusters),
            (
                Legend { words: "Clusters in use", ..legend(Purpose::Data) },
                clusters - available_bytes,
            ),
            (legend(Purpose::Free), available_bytes),
        ];
        self.draw_space(space.into_iter(), size_bytes);
        self.height += 20;
        self
    }

    pub(super) fn with_ext(mut self, overview: &Overview) -> Self {
        self.draw_title(&overview.title());
        let summary = &overview.summary;
        self.draw_space(overview.space(), summary.blocks * u64::from(summary.block_size));
        let y = overview.draw_groups(self.height + 28, &mut self.parts);
        draw_key(y, &mut self.parts);
        self.height = y + ROW;
        self
    }
}

fn labelled(label: &[u8], figures: String) -> String {
    if label.is_empty() { figures } else { format!("{}: {figures}", Escaped(label)) }
}

impl Overview {
    fn title(&self) -> String {
        let summary = &self.summary;
        let (total, used) = (
            HumanSize(summary.blocks * u64::from(summary.block_size)),
            HumanSize(summary.used_bytes),
        );
        let figures = format!("{total}, {used} used, {}", count(summary.groups, "block group"));
        labelled(&self.label, figures)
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
