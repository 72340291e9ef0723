//! Reads an ACL as `getfacl` prints it and `setfacl` takes it.

use super::{Acl, Entry, NO_ID, Permissions, Tag};
use crate::source::accounts::Account;
use crate::{Result, SyntaxProblem};

impl Acl {
    /// Reads entries such as `u:ada:rw-`, separated by commas or lines. One that starts with
    /// `default:` or `d:` belongs to the default ACL. A name may spell a byte as `\040`, and an
    /// entry may end in the numeric id of its name, as archivers write it.
    pub(crate) fn parse(
        text: &str,
        mut id_of: impl FnMut(Account, &str) -> Result<u32>,
    ) -> Result<Self> {
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        let entries = lines.flat_map(|line| line.split(',')).map(str::trim);
        let entries = entries.filter(|text| !text.is_empty()).map(|text| entry(text, &mut id_of));
        entries.collect::<Result<_>>().map(Self)
    }
}

/// Reads one entry. `id_of` looks up the name of a user or group.
fn entry(text: &str, id_of: &mut impl FnMut(Account, &str) -> Result<u32>) -> Result<Entry> {
    let bad = || {
        let text = text.escape_debug();
        SyntaxProblem::Malformed(text.to_string())
            .says(format!("`{text}` is no ACL entry; write one like user:1000:rw-"))
    };
    let fields: Vec<_> = text.splitn(6, ':').map(str::trim).collect();
    let (default, fields) = match &fields[..] {
        ["d" | "default", rest @ ..] => (true, rest),
        all => (false, all),
    };
    let (tag, name, letters) = match *fields {
        [tag @ ("o" | "other" | "m" | "mask"), letters] => (tag, "", letters),
        ["u" | "user" | "g" | "group", _] => return Err(bad()),
        [name, letters] => ("user", name, letters),
        [tag, name, letters] | [tag, _, letters, name] => (tag, name, letters),
        _ => return Err(bad()),
    };
    let permissions = permissions(letters).ok_or_else(bad)?;
    let mut id = |account: Account| account.checked(id_of(account, &unescaped(name))?);
    let key = match (tag, name) {
        ("u" | "user", "") => (Tag::Owner, NO_ID),
        ("g" | "group", "") => (Tag::OwningGroup, NO_ID),
        ("m" | "mask", "") => (Tag::Mask, NO_ID),
        ("o" | "other", "") => (Tag::Other, NO_ID),
        ("u" | "user", _) => (Tag::User, id(Account::User)?),
        ("g" | "group", _) => (Tag::Group, id(Account::Group)?),
        _ => return Err(bad()),
    };
    Ok(Entry { default, key, permissions })
}

/// Reads permissions, given as letters in any order or as one octal digit.
fn permissions(text: &str) -> Option<Permissions> {
    let bits = match text.trim_start_matches('0').as_bytes() {
        [] => 0,
        &[digit @ b'1'..=b'7'] => u16::from(digit - b'0'),
        _ => text.chars().try_fold(0, |bits, letter| match letter {
            'r' => Some(bits | 4),
            'w' => Some(bits | 2),
            'x' => Some(bits | 1),
            'X' | '-' => Some(bits),
            _ => None,
        })?,
    };
    Some(Permissions { bits, search: text.contains('X') })
}

/// Undoes `\\` and three-digit octal escapes. Any other backslash stands for itself, as in the
/// Windows name `DOMAIN\ada`.
fn unescaped(name: &str) -> String {
    let (mut bytes, mut rest) = (Vec::new(), name.as_bytes());
    loop {
        let (byte, len) = match *rest {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), 4)
            }
            [b'\\', b'\\', ..] => (b'\\', 2),
            [byte, ..] => (byte, 1),
            [] => return String::from_utf8_lossy(&bytes).into_owned(),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_unescaped_before_they_are_looked_up() {
        let mut names = Vec::new();
        let text = r"g:domain\040users:r,default:u:AD\\ada:7,u:AD\bob:r,caf\303\251:r,u:a\054b:r";
        Acl::parse(text, |_, name| {
            names.push(name.to_owned());
            Ok(1)
        })
        .unwrap();
        assert_eq!(names, ["domain users", r"AD\ada", r"AD\bob", "café", "a,b"]);
    }
}
