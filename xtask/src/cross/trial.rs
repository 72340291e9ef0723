//! Has another host's command build from what Linux's tools write, and Linux's judges check the result.

use std::path::Path;

use anyhow::Result;
use judge::{Case, Listing, tool};

use super::runner::Runner;
use crate::target::Target;
use crate::{command, judges};

pub fn run(runner: &Runner, program: &Path) -> Result<()> {
    judges::provide(judges::FOR_TESTS)?;
    let native = crate::native_program()?;
    let scratch = tempfile::tempdir_in(judge::target_dir())?;
    let kind = match runner.target {
        Target::Windows => "windows",
        target if target.is_static() => "static",
        _ => "dynamic",
    };
    let mut bash = tool("bash");
    bash.args(["-c", include_str!("trial.sh"), "trial"]).arg(native).arg(program).arg(kind);
    runner.serve(bash.current_dir(&scratch).env_remove("SOURCE_DATE_EPOCH"));
    command::run(&mut bash)?;

    let (image, tree) = (scratch.path().join("judged.img"), scratch.path().join("tree"));
    judge::check(&[Case::new(runner.target.to_string(), image, Listing::of(&tree))]);
    Ok(())
}
