//! Copies the two readers under the target directory, and compiles them with their mutants.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::rewrite::{self, Mutant};
use crate::{command, workspace};

pub const READERS: [&str; 2] = ["small", "ext4-view"];
/// These files of the small reader judge it, or switch its mistakes on.
const UNMUTATED: [&str; 2] = ["small/switch.rs", "small/verdict.rs"];

const MANIFEST: &str = r#"package = { name = "trial", edition = "2024" }
bin = [{ name = "trial", path = "trial.rs" }]
workspace = {}
profile.dev = { opt-level = 2, debug = false, package.ext4img.opt-level = 0 }

[dependencies]
crc32c = "0.6"
ext4-view = { path = "ext4-view", features = ["std"] }
ext4img = { path = 'WORKSPACE', default-features = false }
serde_json = "1"
sha2 = "0.11"
switch = { path = "switch" }
"#;

/// A source file of a reader.
pub struct Source {
    /// Its path in the copy, which starts with the reader's name.
    pub name: String,
    pub text: String,
    pub mutants: Vec<Mutant>,
    /// The number of its first mutant, among those of all files.
    pub first: usize,
}

fn rust_files(directory: &Path) -> Result<Vec<PathBuf>> {
    let listed = command::output(judge::tool("find").arg(directory).args(["-name", "*.rs"]))?;
    Ok(BTreeSet::from_iter(listed.lines().map(PathBuf::from)).into_iter().collect())
}

/// The directory of the version of ext4-view that the lock file names.
fn ext4_view() -> Result<PathBuf> {
    let metadata = command::output(judge::cargo().args([
        "metadata",
        "--locked",
        "--format-version=1",
        "--filter-platform=x86_64-unknown-linux-gnu",
    ]))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let package =
        metadata["packages"].as_array().into_iter().flatten().find(|it| it["name"] == READERS[1]);
    let manifest =
        package.and_then(|it| it["manifest_path"].as_str()).context("ext4-view is missing")?;
    Ok(Path::new(manifest).with_file_name(""))
}

/// Cargo rebuilds a file that has only been written again.
fn write(path: PathBuf, text: &str) -> Result<()> {
    if fs::read_to_string(&path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    fs::create_dir_all(path.with_file_name(""))?;
    Ok(fs::write(path, text)?)
}

/// Writes all of the workspace but the readers' sources, which it returns.
pub fn copy_readers(copy: &Path) -> Result<Vec<Source>> {
    let (own, view) = (workspace().join("xtask/mutants"), ext4_view()?);
    let read =
        |path: PathBuf| fs::read_to_string(&path).with_context(|| path.display().to_string());
    write(copy.join("Cargo.toml"), &MANIFEST.replace("WORKSPACE", &workspace().to_string_lossy()))?;
    if !copy.join("Cargo.lock").exists() {
        fs::copy(workspace().join("Cargo.lock"), copy.join("Cargo.lock"))?;
    }
    write(copy.join("trial.rs"), &read(own.join("trial.rs"))?)?;
    write(copy.join("switch/src/lib.rs"), &read(own.join("switch.rs"))?)?;
    write(copy.join("switch/Cargo.toml"), r#"package = { name = "switch", edition = "2024" }"#)?;
    let manifest = read(view.join("Cargo.toml"))? + "\n[dependencies.switch]\npath = '../switch'\n";
    write(copy.join("ext4-view/Cargo.toml"), &manifest.replace("src/lib.rs", "lib.rs"))?;
    let (mut sources, mut first) = (Vec::new(), 0);
    for (reader, directory) in
        READERS.into_iter().zip([workspace().join("tests/suite/mistakes"), view.join("src")])
    {
        for path in rust_files(&directory)? {
            let name = format!("{reader}/{}", path.strip_prefix(&directory)?.display());
            let text = read(path)?;
            let mutants =
                if UNMUTATED.contains(&&*name) { Vec::new() } else { rewrite::find(&text)? };
            first += mutants.len();
            sources.push(Source { name, text, first: first - mutants.len(), mutants });
        }
    }
    Ok(sources)
}

/// Compiles the program, without the mutants that do not compile. It returns the program, and the
/// numbers of those mutants.
pub fn compile(copy: &Path, sources: &[Source]) -> Result<(PathBuf, BTreeSet<usize>)> {
    let mut unviable = BTreeSet::new();
    loop {
        let mut files = Vec::new();
        for Source { name, text, mutants, first } in sources {
            let viable =
                Vec::from_iter((*first..).zip(mutants).filter(|(id, _)| !unviable.contains(id)));
            let rewritten = rewrite::rewrite(text, &viable);
            write(copy.join(name), &rewritten.text)?;
            files.push((name, rewritten));
        }
        let mut cargo = judge::cargo();
        cargo.current_dir(copy).args([
            "build",
            "--quiet",
            "--message-format=json",
            "--target-dir=target",
        ]);
        let output = cargo.env("RUSTFLAGS", "--cap-lints=allow").stderr(Stdio::piped()).output()?;
        if output.status.success() {
            return Ok((copy.join("target/debug/trial"), unviable));
        }
        let (known, mut errors) = (unviable.len(), String::new());
        for line in String::from_utf8_lossy(&output.stdout).lines() {
            let message = &serde_json::from_str::<Value>(line)?["message"];
            errors += message["rendered"].as_str().unwrap_or_default();
            for span in message["spans"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|it| it["is_primary"] == true)
            {
                let [start, end] =
                    ["byte_start", "byte_end"].map(|key| span[key].as_u64().unwrap_or(0) as usize);
                let file = files.iter().find(|(name, _)| span["file_name"] == ***name);
                unviable
                    .extend(file.and_then(|(_, rewritten)| rewritten.mutant_around(start..end)));
            }
        }
        if unviable.len() == known {
            bail!(
                "the readers do not compile:\n{errors}{}",
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }
}
