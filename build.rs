//! Chooses the back end in `src/host/`.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-env-changed=EXT4IMG_BACK_END");
    println!(r#"cargo::rustc-check-cfg=cfg(back_end, values("linux", "posix", "windows"))"#);
    let target = |key| var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    // The variable lets Linux run the tests against the back end that macOS uses.
    let back_end = match (&*target("OS"), &*var("EXT4IMG_BACK_END").unwrap_or_default()) {
        ("linux", "") => "linux",
        ("windows", "") => "windows",
        ("linux" | "macos", "" | "posix") => "posix",
        (system, "") => panic!("ext4img runs on Linux, macOS and Windows, but not on {system}"),
        (system, other) => panic!("{system} has no back end {other}; unset EXT4IMG_BACK_END"),
    };
    println!(r#"cargo::rustc-cfg=back_end="{back_end}""#);

    // The main thread gets the 8 MiB of stack that it has elsewhere, in place of 1 or 2 MiB.
    if back_end == "windows" {
        let flag = if target("ENV") == "msvc" { "/STACK:" } else { "-Wl,--stack," };
        println!("cargo::rustc-link-arg-bins={flag}{}", 8 << 20);
    }
}
