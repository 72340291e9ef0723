//! Switches one mistake on. `cargo xtask mutants` knows these functions by their names, and mutates
//! only the code that runs when no mistake is on.

use super::reader::Reader;

impl Reader<'_> {
    pub fn makes(&self, mistake: &str) -> bool {
        self.mistake == mistake
    }

    /// `wrong` if it makes this mistake, and otherwise `right`.
    pub fn pick<T>(&self, mistake: &str, wrong: T, right: T) -> T {
        if self.makes(mistake) { wrong } else { right }
    }

    /// A number, after the mistake `NAME-8-bit`, `NAME-16-bit`, `NAME-32-bit`, `NAME-signed` or
    /// `NAME-signed-16-bit`.
    pub fn narrow(&self, name: &str, number: u64) -> u64 {
        let signed = |bits: u32| {
            let sign = 1 << (bits - 1);
            if number & sign == 0 { number } else { number | !(sign - 1) }
        };
        match self.mistake.strip_prefix(name) {
            Some("-8-bit") => number & 0xFF,
            Some("-16-bit") => number & 0xFFFF,
            Some("-32-bit") => number & 0xFFFF_FFFF,
            Some("-signed") => signed(32),
            Some("-signed-16-bit") => signed(16),
            _ => number,
        }
    }
}
