//! Installs the peers that come from the registry.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::command;

const ARCBOX: Caller = Caller {
    program: "arcbox",
    dependencies: r#"arcbox-ext4 = "=0.1.2"
flate2 = { version = "1", features = ["zlib-rs"] }"#,
    body: "let mut image = arcbox_ext4::Formatter::new(args[2].as_ref(), 4096, args[3].parse()?)?;
image.unpack_tar(flate2::read::GzDecoder::new(std::fs::File::open(&args[1])?))?;
image.close()?;",
};

/// This is its shortest way from a layer to ext4. Its own pull also makes EROFS of each layer.
const MICROSANDBOX: Caller = Caller {
    program: "microsandbox",
    dependencies: r#"microsandbox-image = "=0.7.13"
flate2 = { version = "1", features = ["zlib-rs"] }
tokio = { version = "1", features = ["fs", "rt-multi-thread"] }"#,
    body: "use microsandbox_image::{ext4, tar, tree};
let layer = tokio::fs::File::from_std(std::fs::File::open(&args[1])?);
let (gzip, limits) = (tar::Compression::Gzip, tree::ResourceLimits::default());
let read = tar::ingest_compressed_tar(layer, gzip, &limits, Some(args[3].as_ref()));
let files = tokio::runtime::Runtime::new()?.block_on(read)?.tree;
ext4::materialize_ext4_rootfs(args[2].as_ref(), files, &Default::default())?;",
};

/// The program that calls a peer which is only a library.
struct Caller {
    program: &'static str,
    dependencies: &'static str,
    /// The statements of `main`, whose arguments are in `args`.
    body: &'static str,
}

impl Caller {
    fn install(&self) -> Result<()> {
        let Self { program, dependencies, body } = self;
        let package = root().join(program);
        fs::create_dir_all(&package)?;
        let manifest = format!(
            "[workspace]\n[package]\nname = '{program}'\nedition = '2024'\n\
             [[bin]]\nname = '{program}'\npath = 'main.rs'\n[dependencies]\n{dependencies}\n"
        );
        let main = format!(
            "fn main() -> Result<(), Box<dyn std::error::Error>> {{\n\
             let args: Vec<_> = std::env::args().collect();\n{body}\nOk(())\n}}\n"
        );
        for (name, text) in [("Cargo.toml", manifest), ("main.rs", main)] {
            // A file that is written again would be compiled again.
            if fs::read_to_string(package.join(name)).ok().as_ref() != Some(&text) {
                fs::write(package.join(name), text)?;
            }
        }
        cargo_install(&["--path", &package.to_string_lossy()])
    }
}

fn root() -> PathBuf {
    judge::target_dir().join("bench/peers")
}

pub fn program(name: &str) -> PathBuf {
    root().join("bin").join(name)
}

/// Cargo does nothing if that version is installed already.
fn cargo_install(arguments: &[&str]) -> Result<()> {
    command::run(judge::cargo().arg("install").args(arguments).arg("--root").arg(root()))
}

/// Installs the contender with this name, if it is one of these peers.
pub fn install(contender: &str) -> Result<()> {
    match contender {
        "mkext4" => cargo_install(&["mkext4@0.0.3", "--example=mkfs"]),
        "fstool" => {
            cargo_install(&["fstool@0.5.2", "--no-default-features", "--features=cli,ext,tar,gzip"])
        }
        "arcbox-ext4" => ARCBOX.install(),
        "microsandbox-image" => MICROSANDBOX.install(),
        _ => Ok(()),
    }
}
