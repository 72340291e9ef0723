//! Checks, on any raw images and disks, that an edit that asks for nothing changes nothing.
//!
//!     cargo run -p judge --example untouched -- target/debug/ext4img a.img 'disk.img?offset=1048576'

use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};

fn main() -> ExitCode {
    let args = Vec::from_iter(std::env::args().skip(1));
    let Some((program, images)) = args.split_first() else {
        eprintln!("usage: untouched PROGRAM IMAGE[?offset=BYTES]...");
        return ExitCode::FAILURE;
    };
    let (mut kept, mut changed, mut refused) = (0, 0, 0);
    for image in images {
        match faults(program, image) {
            Ok(faults) if faults.is_empty() => kept += 1,
            Ok(faults) => {
                changed += 1;
                println!("{image}: changed in {} places", faults.len());
                faults.iter().take(5).for_each(|fault| println!("    {fault}"));
            }
            Err(error) => {
                refused += 1;
                println!("{image}: refused: {error:#}");
            }
        }
    }
    println!("{kept} kept, {changed} changed, {refused} refused");
    if kept == images.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn faults(program: &str, image: &str) -> Result<Vec<String>> {
    let (before, offset) = image.split_once("?offset=").unwrap_or((image, "0"));
    let scratch = tempfile::tempdir()?;
    let after = &scratch.path().join("after");
    let mut edit = Command::new(program);
    edit.args(["edit", "--no-sync", before, "-o"]).arg(after);
    if offset != "0" {
        edit.args(["--offset", offset]);
    }
    let output = edit.output().context(program.to_owned())?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim_end());
    let (before, offset) = (Path::new(before), offset.parse()?);
    let mut faults = judge::RawEdit { before, after, offset, added: None }.faults();
    if judge::fsck_complaint(Path::new(image)).is_none() {
        let after = format!("{}?offset={offset}", after.display());
        faults.extend(judge::fsck_complaint(Path::new(&after)));
    }
    Ok(faults)
}
