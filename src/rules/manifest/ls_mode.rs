//! Modes as `ls -l` prints them, such as `-rw-r--r--`.

/// Reads nine permission letters. They may follow the letter for the file's type, and may be
/// followed by the mark that `ls` adds for an ACL, a label or extended attributes.
pub(crate) fn parse(text: &str) -> Option<u16> {
    let letters = match text.strip_suffix(['+', '.', '@']).unwrap_or(text).as_bytes() {
        [b'-' | b'd' | b'l' | b'c' | b'b' | b'p' | b's', rest @ ..] if rest.len() == 9 => rest,
        all if all.len() == 9 => all,
        _ => return None,
    };
    letters.iter().enumerate().try_fold(0, |mode, (column, &letter)| {
        let (bit, special) = (0o400 >> column, 0o4000 >> (column / 3));
        let bits = match (column, letter) {
            (_, b'-') => 0,
            _ if letter == b"rwx"[column % 3] => bit,
            (2 | 5, b's') | (8, b't') => special | bit,
            (2 | 5, b'S') | (8, b'T') => special,
            _ => return None,
        };
        Some(mode | bits)
    })
}

/// Whether `text` looks like such a mode with a slip in it, as `-rw-r--r-` does. `chmod` would read
/// that as bits to take away, which nobody means.
pub(crate) fn is_mistyped(text: &str) -> bool {
    let is_thrice_there = |letter| text.matches(letter).count() >= 3;
    text.len() >= 8
        && text.chars().all(|c| "-rwxst".contains(c))
        && ['-', 'r'].into_iter().any(is_thrice_there)
}
