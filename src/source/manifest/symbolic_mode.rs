//! Modes as `chmod` takes them in letters, such as `go-w`, `u=rwX,go=rX` or `+111`.

use super::value::octal;

const OPERATORS: [char; 3] = ['=', '+', '-'];
const EXECUTE: u16 = 0o111;
const SET_ID: u16 = 0o6000;
const EVERYONE: u16 = 0o7777;

/// Steps that are taken in turn.
#[derive(Clone, Debug)]
pub struct SymbolicMode(Vec<Step>);

#[derive(Clone, Debug)]
struct Step {
    /// The bits that belong to those whom the step is for.
    whose: u16,
    operator: char,
    given: Given,
}

#[derive(Clone, Copy, Debug)]
enum Given {
    Bits(u16),
    /// With `X`: execute too, for a directory or what someone may execute already.
    BitsAndSearch(u16),
    /// The three bits at this shift, as in `g=u`.
    Copy(u16),
    /// As in `=755`, which unlike letters also clears a directory's set-id bits.
    Octal(u16),
}

impl Given {
    fn parse(letters: &str) -> Option<Self> {
        Some(match letters {
            "u" => Self::Copy(6),
            "g" => Self::Copy(3),
            "o" => Self::Copy(0),
            _ if letters.contains('X') => Self::BitsAndSearch(union(letters, bits_of_permission)?),
            _ => Self::Bits(union(letters, bits_of_permission)?),
        })
    }

    /// The bits, for everyone.
    fn bits(self, mode: u16, directory: bool) -> u16 {
        match self {
            Self::BitsAndSearch(bits) if directory || mode & EXECUTE != 0 => bits | EXECUTE,
            Self::Bits(bits) | Self::BitsAndSearch(bits) | Self::Octal(bits) => bits,
            Self::Copy(shift) => (mode >> shift & 7) * EXECUTE,
        }
    }
}

impl SymbolicMode {
    /// A clause that names nobody is for everyone, since there is no umask to ask.
    pub fn parse(text: &str) -> Option<Self> {
        let mut steps = Vec::new();
        for clause in text.split(',') {
            let (who, actions) = clause.split_at(clause.find(OPERATORS)?);
            let whose = if who.is_empty() { EVERYONE } else { union(who, bits_of_class)? };
            let operators = actions.chars().filter(|c| OPERATORS.contains(c));
            let mut actions = operators.zip(actions.split(OPERATORS).skip(1)).peekable();
            while let Some((operator, letters)) = actions.next() {
                // Digits stand for everyone's bits, and end their clause.
                let digits = octal(letters).filter(|_| who.is_empty() && actions.peek().is_none());
                let given = digits.map(Given::Octal).or_else(|| Given::parse(letters))?;
                steps.push(Step { whose, operator, given });
            }
        }
        Some(Self(steps))
    }

    pub fn apply(&self, mode: u16, directory: bool) -> u16 {
        self.0.iter().fold(mode, |mode, step| {
            let bits = step.given.bits(mode, directory) & step.whose;
            // A directory keeps its set-id bits unless they are taken away by name.
            let keeps_set_id = directory && !matches!(step.given, Given::Octal(_));
            let cleared = if keeps_set_id { step.whose & !SET_ID } else { step.whose };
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
