//! File capabilities, from `setcap`'s text to the value of their extended attribute.

use crate::util::split64;
use crate::{Error, OptionError, Result, SyntaxProblem};

/// `VFS_CAP_REVISION_2`. The lowest bit of the same word is `VFS_CAP_FLAGS_EFFECTIVE`.
const REVISION_2: u32 = 0x0200_0000;

/// The names of the capabilities without `cap_`, in the order of their numbers.
#[rustfmt::skip]
const NAMES: [&str; 41] = [
    "chown", "dac_override", "dac_read_search", "fowner", "fsetid", "kill", "setgid", "setuid",
    "setpcap", "linux_immutable", "net_bind_service", "net_broadcast", "net_admin", "net_raw",
    "ipc_lock", "ipc_owner", "sys_module", "sys_rawio", "sys_chroot", "sys_ptrace", "sys_pacct",
    "sys_admin", "sys_boot", "sys_nice", "sys_resource", "sys_time", "sys_tty_config", "mknod",
    "lease", "audit_write", "audit_control", "setfcap", "mac_override", "mac_admin", "syslog",
    "wake_alarm", "block_suspend", "audit_read", "perfmon", "bpf", "checkpoint_restore",
];
const ALL: u64 = (1 << NAMES.len()) - 1;
const OPERATORS: [char; 3] = ['=', '+', '-'];

/// Turns clauses such as `cap_net_raw,cap_net_admin=ep` into a value for [`XATTR`].
pub(crate) fn parse(text: &str) -> Result<Vec<u8>> {
    amend(None, text)
}

/// Applies clauses to the `value` of [`XATTR`] that a file already has, and returns the new value.
pub(crate) fn amend(value: Option<&[u8]>, text: &str) -> Result<Vec<u8>> {
    let mut sets = sets_of(value.unwrap_or_default());
    for clause in text.to_ascii_lowercase().split_whitespace() {
        let bad = || {
            let clause = clause.escape_debug();
            SyntaxProblem::Malformed(clause.to_string())
                .says(format!("`{clause}` is no capability clause; write one like cap_net_raw=ep"))
        };
        let (names, actions) = clause.split_at(clause.find(OPERATORS).ok_or_else(bad)?);
        let chosen = match names {
            "" if actions.starts_with('=') => ALL,
            _ => {
                names.split(',').try_fold(0, |chosen, name| bits(name).map(|bits| chosen | bits))?
            }
        };
        for (operator, letters) in actions.matches(OPERATORS).zip(actions.split(OPERATORS).skip(1))
        {
            if letters.contains(|c| !"eip".contains(c)) || (letters.is_empty() && operator != "=") {
                return Err(bad());
            }
            for (set, letter) in sets.iter_mut().zip(['e', 'i', 'p']) {
                match (operator, letters.contains(letter)) {
                    ("=" | "+", true) => *set |= chosen,
                    ("=", false) | ("-", true) => *set &= !chosen,
                    _ => {}
                }
            }
        }
    }
    let [effective, inheritable, permitted] = sets;
    if effective != 0 && (inheritable | permitted) & !effective != 0 {
        return Err(Error::syntax(
            "a file has one effective bit; give `e` to all of its capabilities, or to none",
        ));
    }
    let ((permitted_lo, permitted_hi), (inheritable_lo, inheritable_hi)) =
        (split64(permitted), split64(inheritable));
    let words = [
        REVISION_2 | u32::from(effective != 0),
        permitted_lo,
        inheritable_lo,
        permitted_hi,
        inheritable_hi,
    ];
    Ok(words.map(u32::to_le_bytes).concat())
}

/// The effective, inheritable and permitted sets of a value of any revision.
fn sets_of(value: &[u8]) -> [u64; 3] {
    let words = value.as_chunks().0;
    let word = |index: usize| words.get(index).map_or(0, |&w| u64::from(u32::from_le_bytes(w)));
    let (permitted, inheritable) = (word(1) | word(3) << 32, word(2) | word(4) << 32);
    [if word(0) & 1 == 0 { 0 } else { permitted | inheritable }, inheritable, permitted]
}

/// The mask of a capability that is given by name or number, or of `all`.
fn bits(name: &str) -> Result<u64> {
    let bare = name.strip_prefix("cap_").unwrap_or(name);
    let number = NAMES.iter().position(|known| *known == bare).or(name.parse().ok());
    match number {
        _ if name == "all" => Ok(ALL),
        Some(number @ ..64) => Ok(1 << number),
        _ => Err(OptionError::unknown("capability", bare, NAMES).into()),
    }
}
