//! Which names FAT can hold, and the short name that each gets.
//!
//! Short names are always ASCII, so they read the same in every code page, and none starts with the
//! byte that marks a deleted entry.

use crate::FatLimit;
use crate::fat::format::{DirEntry, LongEntry, MAX_NAME_UNITS};
use crate::util::{fit, put};
use std::collections::{HashMap, HashSet};

/// How a name is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StoredName {
    /// [`DirEntry::name`]
    pub short: [u8; 11],
    /// [`DirEntry::case`]
    pub case: u8,
    /// How many long entries come before the short one. There are none if `short` and `case` spell
    /// the name.
    pub long_entries: u8,
}

/// A name as text, if FAT can hold it.
pub(crate) fn checked(name: &[u8]) -> Result<&str, FatLimit> {
    let name = str::from_utf8(name).map_err(|_| FatLimit::NotUtf8)?;
    // U+FFFF pads the last long entry.
    let is_forbidden = |&c: &char| c < ' ' || c == '\u{FFFF}' || r#""*/:<>?\|"#.contains(c);
    if let Some(c) = name.chars().find(is_forbidden) {
        return Err(FatLimit::Character(c));
    }
    match name.encode_utf16().count() {
        _ if name.ends_with(['.', ' ']) => Err(FatLimit::NameEnding),
        units if units > MAX_NAME_UNITS => Err(FatLimit::NameLength(units)),
        _ => Ok(name),
    }
}

/// The form in which names are compared. As in Windows, each UTF-16 code unit has one upper case,
/// and none outside ASCII has it inside: `ß` is not `SS`, and `ı` is not `I`.
pub(crate) fn folded(name: &str) -> String {
    let upper = |c: char| {
        let mut all = c.to_uppercase();
        match (all.next(), all.next()) {
            (Some(upper), None) if upper.is_ascii() == c.is_ascii() && c.len_utf16() == 1 => upper,
            _ => c,
        }
    };
    name.chars().map(upper).collect()
}

pub(super) fn with_spaces<const N: usize>(text: &[u8]) -> [u8; N] {
    let mut field = [b' '; N];
    put(&mut field, 0, text);
    field
}

fn short_name(base: &[u8], extension: &[u8]) -> [u8; 11] {
    let mut name = with_spaces(base);
    put(&mut name, 8, extension);
    name.make_ascii_uppercase();
    name
}

fn suits_short_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "!#$%&'()-@^_`{}~".contains(c)
}

fn long_entries(name: &str) -> u8 {
    fit(name.encode_utf16().count().div_ceil(LongEntry::UNITS))
}

/// How a name is stored if it is a short name but for its case.
pub(crate) fn as_short(name: &str) -> Option<StoredName> {
    let (base, extension) = name.split_once('.').unwrap_or((name, ""));
    let fits = (1..=8).contains(&base.len()) && extension.len() <= 3;
    if !fits || !base.chars().chain(extension.chars()).all(suits_short_name) {
        return None;
    }
    let flag = |part: &str, lower: u8| {
        let has = |case: fn(&u8) -> bool| part.as_bytes().iter().any(case);
        match (has(u8::is_ascii_lowercase), has(u8::is_ascii_uppercase)) {
            (true, true) => None,
            (true, false) => Some(lower),
            (false, _) => Some(0),
        }
    };
    let short = short_name(base.as_bytes(), extension.as_bytes());
    let flags = flag(base, DirEntry::LOWER_BASE).zip(flag(extension, DirEntry::LOWER_EXTENSION));
    Some(match flags {
        Some((base, extension)) => StoredName { short, case: base | extension, long_entries: 0 },
        None => StoredName { short, case: 0, long_entries: long_entries(name) },
    })
}

/// Hands out the short names of one directory that end in a number, such as `VMLINU~1`.
#[derive(Default)]
struct Aliases {
    taken: HashSet<[u8; 11]>,
    /// The next number to try in each series of names, by the first name of the series. A series
    /// has one stem, one extension and one count of digits, so no name is tried twice.
    next: HashMap<[u8; 11], u32>,
}

impl Aliases {
    fn take(&mut self, name: &str) -> [u8; 11] {
        let name = name.trim_start_matches(['.', ' ']);
        let (base, extension) = name.rsplit_once('.').unwrap_or((name, ""));
        let shortened = |part: &str, len: usize| -> String {
            let kept = part.chars().filter(|c| !matches!(c, '.' | ' ')).take(len);
            kept.map(|c| if suits_short_name(c) { c } else { '_' }).collect()
        };
        let (base, extension) = (shortened(base, 6), shortened(extension, 3));
        for digits in 1..=6 {
            let stem = &base[..base.len().min(7 - digits as usize)];
            let alias =
                |number| short_name(format!("{stem}~{number}").as_bytes(), extension.as_bytes());
            let first = 10u32.pow(digits - 1);
            let next = self.next.entry(alias(first)).or_insert(first);
            while *next < first * 10 {
                let short = alias(*next);
                *next += 1;
                if self.taken.insert(short) {
                    return short;
                }
            }
        }
        unreachable!("a directory has fewer entries than there are numbers of six digits")
    }
}

/// The entries that a name takes in its directory.
pub(crate) fn entries_for(name: &str) -> u64 {
    1 + u64::from(as_short(name).map_or_else(|| long_entries(name), |name| name.long_entries))
}

/// How each name of one directory is stored. They must differ in more than case, and fit in it. No
/// alias is one of the short names that are `taken`.
pub(crate) fn stored(names: &[&str], mut taken: HashSet<[u8; 11]>) -> Vec<StoredName> {
    // A lookup matches long and short names alike, so no alias may be another entry's own name.
    let own: Vec<_> = names.iter().map(|name| as_short(name)).collect();
    taken.extend(own.iter().flatten().map(|name| name.short));
    let mut aliases = Aliases { taken, ..Aliases::default() };
    let mut alias =
        |name| StoredName { short: aliases.take(name), case: 0, long_entries: long_entries(name) };
    own.iter().zip(names).map(|(own, name)| own.unwrap_or_else(|| alias(name))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_get_the_short_names_that_boot_roms_look_for() {
        let cases = [
            ("MLO", "MLO        ", 0, 0),
            ("config.txt", "CONFIG  TXT", 0x18, 0),
            ("BOOTX64.efi", "BOOTX64 EFI", 0x10, 0),
            ("Image", "IMAGE      ", 0, 1),
            ("a.dtbo", "A~1     DTB", 0, 1),
            ("a.dtb", "A       DTB", 0x18, 0),
            (".hidden", "HIDDEN~1   ", 0, 1),
            ("a b.tar.gz", "ABTAR~1 GZ ", 0, 1),
            ("å+", "__~1       ", 0, 1),
            ("long name first", "LONGNA~2   ", 0, 2),
            ("longna~1", "LONGNA~1   ", 0x08, 0),
        ];
        for (name, case) in stored(&cases.map(|case| case.0), HashSet::new()).iter().zip(cases) {
            let short = str::from_utf8(&name.short).unwrap();
            assert_eq!((case.0, short, name.case, name.long_entries), case);
            assert_eq!(entries_for(case.0), 1 + u64::from(name.long_entries));
        }
    }

    #[test]
    fn similar_names_are_tried_once_each() {
        // The stems differ in their last letters, and become one as the numbers grow longer.
        let names = (0..30_000).map(|n| format!("file{:02}-{n}.json", n % 97));
        let mut aliases = Aliases::default();
        let unique: HashSet<_> = names.map(|name| aliases.take(&name)).collect();
        let tried = aliases.next.iter().map(|(first, next)| {
            let digits = first[..8].iter().skip_while(|&&byte| byte != b'~').skip(1);
            next - 10u32.pow(fit(digits.count() - 1))
        });
        assert_eq!((unique.len(), tried.sum::<u32>()), (30_000, 30_000));
    }

    #[test]
    fn case_is_folded_one_code_unit_at_a_time() {
        for (first, second, same) in
            [("é", "É", true), ("ж", "Ж", true), ("ß", "SS", false), ("ı", "i", false)]
        {
            assert_eq!(folded(first) == folded(second), same, "{first}");
        }
    }
}
