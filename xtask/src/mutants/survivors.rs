//! The list of mutants that are known to survive, each with its reason.

use anyhow::{Context, Result};

const LIST: &str = include_str!("../../mutants/survivors.txt");

/// Some mutants of one function, or all the survivors of a function or of a file.
pub struct Excuse {
    pub line: &'static str,
    pub reason: String,
    file: &'static str,
    function: Option<&'static str>,
    pub numbers: Vec<usize>,
}

impl Excuse {
    /// Whether it says that the mutants cannot differ from the reader on any sound image.
    pub fn is_equivalent(&self) -> bool {
        self.reason.starts_with("Equivalent:")
    }

    /// `number` counts the mutants of the function, from 1.
    pub fn covers(&self, file: &str, function: &str, number: usize) -> bool {
        self.file == file
            && self.function.is_none_or(|own| own == function)
            && (self.numbers.is_empty() || self.numbers.contains(&number))
    }
}

/// Each paragraph is a reason, followed by indented lines of the form `FILE [FUNCTION [NUMBER]...]`.
pub fn excuses() -> Result<Vec<Excuse>> {
    let mut all = Vec::new();
    for paragraph in LIST.split("\n\n").filter(|it| !it.starts_with('#')) {
        let (lines, reason): (Vec<_>, Vec<_>) =
            paragraph.lines().partition(|it| it.starts_with(' '));
        for line in lines {
            let mut words = line.split_whitespace();
            let (file, function) = (words.next().unwrap_or_default(), words.next());
            let numbers = words.map(str::parse).collect::<Result<_, _>>().context(line)?;
            all.push(Excuse {
                line: line.trim(),
                reason: reason.join(" "),
                file,
                function,
                numbers,
            });
        }
    }
    Ok(all)
}
