//! An overview in plain text.

use super::{Overview, look};
use crate::cli::report;
use crate::text::{Escaped, HumanSize};

const COLUMNS: u64 = 64;
const MOST_ROWS: u64 = 16;
const MOST_BACKUPS: usize = 12;

impl Overview {
    pub(super) fn text(&self) -> String {
        let (s, backups) = (&self.summary, &self.map.backup_groups);
        let mut lines = vec![report::planned(s)];
        let shown: Vec<_> = backups.iter().take(MOST_BACKUPS).map(u32::to_string).collect();
        let backups = match backups.len() {
            0 => "none".into(),
            1..=MOST_BACKUPS => format!("in groups {}", shown.join(" ")),
            count => format!("in groups {} and {} more", shown.join(" "), count - MOST_BACKUPS),
        };
        let flex = self.map.groups_per_flex;
        let rows = [
            ("Label", (!self.label.is_empty()).then(|| Escaped(&self.label).to_string())),
            ("State", self.state.map(String::from)),
            ("Backups", Some(backups)),
            ("Flex", (flex > 1).then(|| format!("every {flex} groups keep their tables together"))),
        ];
        lines.extend(
            rows.into_iter().filter_map(|(name, value)| Some(format!("{name:10} {}", value?))),
        );

        lines.push("\nSpace".into());
        let size = |blocks: u64| HumanSize(blocks * u64::from(s.block_size)).to_string();
        for (look, bytes) in self.space() {
            let share = 100.0 * bytes as f64 / (s.blocks as f64 * f64::from(s.block_size));
            lines.push(format!(
                "  {} {:15} {:>10} {share:5.1}%",
                look.letter,
                look.words,
                HumanSize(bytes).to_string()
            ));
        }

        let cell = s.blocks.div_ceil(COLUMNS * MOST_ROWS).next_power_of_two();
        lines.push(format!("\nMap, {} to a character", size(cell)));
        for row in (0..s.blocks.div_ceil(cell * COLUMNS)).map(|row| row * cell * COLUMNS) {
            let starts = (0..COLUMNS).map(|n| row + n * cell).take_while(|&at| at < s.blocks);
            let letters: String =
                starts.map(|at| look(self.main_purpose(at..at + cell)).letter).collect();
            lines.push(format!("{:>10} {letters}", size(row)));
        }
        lines.join("\n")
    }
}
