//! What the judges keep in cargo's target directory.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use crate::run;

/// The cargo that started this process, set to run at the root of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| env!("CARGO").into()));
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."));
    cargo
}

/// The workspace's target directory, wherever the environment or cargo's configuration puts it.
pub fn target_dir() -> &'static Path {
    static DIR: LazyLock<PathBuf> = LazyLock::new(|| {
        let json = run(cargo().args(["metadata", "--no-deps", "--format-version=1"]));
        let metadata: Value = serde_json::from_str(&json).expect("cargo prints JSON");
        metadata["target_directory"].as_str().expect("cargo names its target directory").into()
    });
    &DIR
}

/// The root of the Debian packages that are unpacked instead of installed.
pub fn unpacked_dir() -> PathBuf {
    target_dir().join("judges")
}

/// The `probe` binary. Cargo builds no programs of a dev-dependency, so the first use does. With
/// `--workspace`, it reuses the dependencies of the tests.
pub(crate) fn probe() -> &'static Path {
    static PROBE: LazyLock<PathBuf> = LazyLock::new(|| {
        run(cargo().args(["build", "--workspace", "--example=probe", "--message-format=json"]))
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .find_map(|message| message["executable"].as_str().map(PathBuf::from))
            .expect("cargo names the binary that it built")
    });
    &PROBE
}
