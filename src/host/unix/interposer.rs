//! Notices `fakeroot` and `pseudo` where they have no effect on this program.
//!
//! Both replace libc's functions through the dynamic loader, so a static program sees the real owners,
//! modes and types of files in place of the ones that they pretend.

use std::env::var_os;

/// The tool that the caller runs this program under, if the program is static.
pub(crate) fn unseen_interposer() -> Option<&'static str> {
    let variable = |name| var_os(name).unwrap_or_default().to_string_lossy().into_owned();
    cfg!(target_feature = "crt-static")
        .then(|| interposer(&variable("LD_PRELOAD"), &variable("PSEUDO_DISABLED")))
        .flatten()
}

fn interposer(preloaded: &str, pseudo_disabled: &str) -> Option<&'static str> {
    // BitBake keeps pseudo loaded in every task, and switches it off in most.
    let is_off = !matches!(
        pseudo_disabled.bytes().next(),
        None | Some(b'0' | b'f' | b'F' | b'n' | b'N' | b's' | b'S')
    );
    let mut libraries = preloaded.split([' ', ':']).filter_map(|path| path.rsplit('/').next());
    libraries.find_map(|library| match library {
        _ if library.starts_with("libfakeroot") => Some("fakeroot"),
        _ if library.starts_with("libpseudo") && !is_off => Some("pseudo"),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tools_are_known_by_their_libraries() {
        for (preloaded, disabled, expected) in [
            ("", "", None),
            ("/opt/libfakeroot/libother.so", "", None),
            ("libfakeroot-sysv.so", "1", Some("fakeroot")),
            ("libother.so:/usr/lib/libfakeroot.so", "", Some("fakeroot")),
            ("libother.so libpseudo.so", "", Some("pseudo")),
            ("libpseudo64.so", "0", Some("pseudo")),
            ("libpseudo.so", "1", None),
        ] {
            assert_eq!(interposer(preloaded, disabled), expected, "{preloaded}");
        }
    }
}
