//! Modes as `chmod` takes them in letters, such as `u=rwX,go=rX`, and as `ls -l` prints them.

const OPERATORS: [char; 3] = ['=', '+', '-'];
const EXECUTE: u16 = 0o111;
const SET_ID: u16 = 0o6000;
const EVERYONE: u16 = 0o7777;

/// A parsed mode, as a list of steps that are applied in order.
#[derive(Clone, Debug)]
pub(crate) struct SymbolicMode(Vec<Step>);

/// One operator with its permissions, such as the `-w` of `go-w`.
#[derive(Clone, Debug)]
struct Step {
    /// The mode bits that belong to the classes (`u`, `g`, `o`) that the step is for.
    class_bits: u16,
    operator: char,
    permissions: Permissions,
}

/// The permissions after an operator.
#[derive(Clone, Copy, Debug)]
enum Permissions {
    Bits(u16),
    /// Letters that include `X`, which adds execute permission if the node is a directory, or if
    /// someone may already execute it.
    BitsAndSearch(u16),
    /// A copy of one class's permissions, as in `g=u`. The number is the shift of that class's
    /// bits.
    Copy(u16),
    /// Digits, as in `=755`. Unlike letters, they also clear a directory's set-id bits.
    Octal(u16),
}

impl Permissions {
    fn parse(letters: &str) -> Option<Self> {
        Some(match letters {
            "u" => Self::Copy(6),
            "g" => Self::Copy(3),
            "o" => Self::Copy(0),
            _ if letters.contains('X') => Self::BitsAndSearch(union(letters, bits_of_permission)?),
            _ => Self::Bits(union(letters, bits_of_permission)?),
        })
    }

    /// The bits that this stands for in all three classes, for a node that has `mode` so far.
    fn bits(self, mode: u16, directory: bool) -> u16 {
        match self {
            Self::BitsAndSearch(bits) if directory || mode & EXECUTE != 0 => bits | EXECUTE,
            Self::Bits(bits) | Self::BitsAndSearch(bits) | Self::Octal(bits) => bits,
            Self::Copy(shift) => (mode >> shift & 7) * EXECUTE,
        }
    }
}

impl SymbolicMode {
    /// Returns `None` if `text` is not a valid mode. A clause that names no class applies to all of
    /// them, as with a umask of 0.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut steps = Vec::new();
        for clause in text.split(',') {
            let (who, actions) = clause.split_at(clause.find(OPERATORS)?);
            let class_bits = if who.is_empty() { EVERYONE } else { union(who, bits_of_class)? };
            let operators = actions.chars().filter(|c| OPERATORS.contains(c));
            let mut actions = operators.zip(actions.split(OPERATORS).skip(1)).peekable();
            while let Some((operator, letters)) = actions.next() {
                // Digits stand for everyone's bits, and end their clause.
                let digits = octal(letters).filter(|_| who.is_empty() && actions.peek().is_none());
                let permissions =
                    digits.map(Permissions::Octal).or_else(|| Permissions::parse(letters))?;
                steps.push(Step { class_bits, operator, permissions });
            }
        }
        Some(Self(steps))
    }

    pub(crate) fn apply(&self, mode: u16, directory: bool) -> u16 {
        self.0.iter().fold(mode, |mode, step| {
            let bits = step.permissions.bits(mode, directory) & step.class_bits;
            // A directory keeps its set-id bits unless they are taken away by name.
            let keeps_set_id = directory && !matches!(step.permissions, Permissions::Octal(_));
            let cleared = if keeps_set_id { step.class_bits & !SET_ID } else { step.class_bits };
            match step.operator {
                '+' => mode | bits,
                '-' => mode & !bits,
                _ => mode & !cleared | bits,
            }
        })
    }
}

fn union(letters: &str, bits_of: fn(char) -> Option<u16>) -> Option<u16> {
    letters.chars().try_fold(0, |bits, letter| Some(bits | bits_of(letter)?))
}

fn bits_of_class(letter: char) -> Option<u16> {
    match letter {
        'u' => Some(0o4700),
        'g' => Some(0o2070),
        'o' => Some(0o1007),
        'a' => Some(EVERYONE),
        _ => None,
    }
}

fn bits_of_permission(letter: char) -> Option<u16> {
    match letter {
        'r' => Some(0o444),
        'w' => Some(0o222),
        'x' => Some(EXECUTE),
        'X' => Some(0),
        's' => Some(SET_ID),
        't' => Some(0o1000),
        _ => None,
    }
}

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

/// A mode in octal digits, with no sign.
pub(crate) fn octal(digits: &str) -> Option<u16> {
    u16::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o7777 && !digits.starts_with('+'))
}
