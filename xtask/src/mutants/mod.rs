//! Measures the catalogue of fixtures by how many mechanical mutants of two readers it kills.
//!
//! A fixture kills a mutant if the reader passes that fixture and the mutant does not. A mutant is
//! tried only on the fixtures on which it could make a difference, the quickest first.

mod program;
mod rewrite;
mod survivors;

use std::collections::HashMap;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use rayon::prelude::*;

use crate::command;
use program::{READERS, Source};

/// A reader that takes longer than this for a fixture is taken to fail it.
const LONGEST_SECONDS: f64 = 10.0;

#[derive(Args)]
pub struct Options {
    /// Use only the fixtures up to this edition. Survivors then need no reason
    #[arg(long, value_name = "N")]
    edition: Option<u32>,
}

/// A fixture that a reader passes.
struct Passed {
    image: PathBuf,
    seconds: f64,
    /// For each mutant, the digit of `switch::MET`.
    met: Vec<u8>,
}

enum Fate {
    NotRun,
    Killed(PathBuf),
    Survived,
}

fn trial(program: &Path, [reader, mutant]: [&str; 2], image: &Path, seconds: f64) -> Output {
    // A mutant may loop, or ask for all memory.
    let mut command = judge::tool("sh");
    command.args([
        "-c",
        r#"ulimit -v 3000000; exec timeout -s KILL "$@""#,
        "sh",
        &seconds.to_string(),
    ]);
    command.arg(program).args([reader, mutant]).arg(image).output().expect("sh can be started")
}

fn survey(program: &Path, reader: &str, images: &[PathBuf]) -> Vec<Passed> {
    let run = |image: &PathBuf| {
        let (start, output) =
            (Instant::now(), trial(program, [reader, "-"], image, LONGEST_SECONDS));
        let (image, seconds) = (image.clone(), start.elapsed().as_secs_f64());
        output.status.success().then_some(Passed { image, seconds, met: output.stdout })
    };
    let mut passed: Vec<_> = images.par_iter().filter_map(run).collect();
    passed.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    passed
}

fn fate(program: &Path, reader: &str, id: usize, fixtures: &[Passed]) -> Fate {
    let kills = |it: &&Passed| {
        !trial(program, [reader, &id.to_string()], &it.image, 2.0 + 10.0 * it.seconds)
            .status
            .success()
    };
    match fixtures.iter().filter(|it| it.met[id] == b'2').find(kills) {
        Some(killer) => Fate::Killed(killer.image.clone()),
        None if fixtures.iter().all(|it| it.met[id] == b'0') => Fate::NotRun,
        None => Fate::Survived,
    }
}

fn write_fixtures(directory: &Path, edition: Option<u32>) -> Result<Vec<PathBuf>> {
    fs::remove_dir_all(directory).ok();
    let mut command = Command::new(crate::native_program()?);
    command.args(["fixture", "--all", "-o"]).arg(directory);
    command::run(command.args(edition.map(|it| format!("--edition={it}"))))?;
    let paths =
        fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    Ok(paths.into_iter().filter(|path| path.extension() == Some("img".as_ref())).collect())
}

#[derive(Default)]
struct Score {
    not_run: usize,
    killed: usize,
    equivalent: usize,
    listed: usize,
    unexplained: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let copy = judge::target_dir().join("mutants");
    let images = write_fixtures(&copy.join("fixtures"), options.edition)?;
    let sources = program::copy_readers(&copy)?;
    let (program, unviable) = program::compile(&copy, &sources)?;
    let (excuses, mut report, mut faults) = (survivors::excuses()?, String::new(), String::new());
    let mut uses = vec![0; excuses.len()];
    println!(
        "| Reader | Fixtures passed | Mutants that run | Killed | Equivalent | Listed | Unexplained | Never run |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for reader in READERS {
        let (fixtures, mut score) = (survey(&program, reader, &images), Score::default());
        ensure!(
            reader != READERS[0] || fixtures.len() == images.len(),
            "the small reader fails a fixture"
        );
        for Source { name, text, mutants, first } in
            sources.iter().filter(|it| it.name.starts_with(reader))
        {
            let ids = (*first..first + mutants.len()).into_par_iter().with_max_len(1);
            let fates: Vec<_> = ids
                .map(|id| (!unviable.contains(&id)).then(|| fate(&program, reader, id, &fixtures)))
                .collect();
            let mut counts = HashMap::new();
            for (mutant, fate) in mutants.iter().zip(fates) {
                let number = *counts.entry(&mutant.function).and_modify(|it| *it += 1).or_insert(1);
                let code = Vec::from_iter(text[mutant.range.clone()].split_whitespace()).join(" ");
                let line = format!(
                    "{name} {} {number} (line {}): `{code}` {}",
                    mutant.function, mutant.line, mutant.change
                );
                let excuse =
                    excuses.iter().position(|it| it.covers(name, &mutant.function, number));
                let (count, words) = match (fate, excuse) {
                    (None, _) => continue,
                    (Some(Fate::NotRun), _) => (&mut score.not_run, "never runs".into()),
                    (Some(Fate::Killed(image)), _) => (
                        &mut score.killed,
                        format!("killed by {}", image.file_stem().unwrap_or_default().display()),
                    ),
                    (Some(Fate::Survived), Some(at)) => {
                        uses[at] += 1;
                        let count = if excuses[at].is_equivalent() {
                            &mut score.equivalent
                        } else {
                            &mut score.listed
                        };
                        (count, format!("survives. {}", excuses[at].reason))
                    }
                    (Some(Fate::Survived), None) => {
                        writeln!(faults, "{line} survives")?;
                        (&mut score.unexplained, "survives".into())
                    }
                };
                *count += 1;
                writeln!(report, "{line}: {words}")?;
            }
        }
        let Score { not_run, killed, equivalent, listed, unexplained } = score;
        let (run, passed) = (killed + equivalent + listed + unexplained, fixtures.len());
        let share = 100.0 * killed as f64 / run as f64;
        println!(
            "| {reader} | {passed} of {} | {run} | {killed} ({share:.0}%) | {equivalent} | {listed} | {unexplained} | {not_run} |",
            images.len()
        );
    }
    fs::write(copy.join("report.txt"), report)?;
    eprintln!("Each mutant is in {}", copy.join("report.txt").display());
    for (excuse, _) in excuses.iter().zip(uses).filter(|(it, uses)| *uses < it.numbers.len().max(1))
    {
        writeln!(faults, "`{}` names a mutant that does not survive", excuse.line)?;
    }
    ensure!(
        faults.is_empty() || options.edition.is_some(),
        "add a fixture, or bring xtask/mutants/survivors.txt up to date:\n{faults}"
    );
    Ok(())
}
