//! A scratch directory in which the command runs, without a shell.

use crate::common::{assert_mentions, sha256_of};
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use tempfile::TempDir;

pub struct Place(TempDir);

impl Place {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        name.split('/').fold(self.0.path().into(), |path: PathBuf, name| path.join(name))
    }

    /// Writes a file, and makes its directories.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// The names in a directory, sorted.
    pub fn names(&self, directory: &str) -> Vec<String> {
        let entries = self.path(directory).read_dir().unwrap();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }

    /// `EXT4IMG_RUNNER` names the emulator that a command for another processor needs.
    pub fn command(&self) -> Command {
        let runner = std::env::var("EXT4IMG_RUNNER").unwrap_or_default();
        let mut words = runner.split_whitespace().chain([env!("CARGO_BIN_EXE_ext4img")]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.0).env_remove("SOURCE_DATE_EPOCH");
        command
    }

    /// Runs the command with `input` on a pipe. `line` is split at spaces, and then each `@/` in it
    /// becomes the whole path of this directory.
    pub fn run(&self, line: &str, input: &[u8]) -> Output {
        let whole = format!("{}{}", self.0.path().display(), std::path::MAIN_SEPARATOR);
        let mut command = self.command();
        command.args(line.split(' ').map(|word| word.replace("@/", &whole)));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    /// The standard output of a run that must succeed.
    #[track_caller]
    pub fn pipe(&self, line: &str, input: &[u8]) -> Vec<u8> {
        let output = self.run(line, input);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Vec<u8> {
        self.pipe(line, b"")
    }

    #[track_caller]
    pub fn fails(&self, line: &str, parts: &[&str]) {
        let output = self.run(line, b"");
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "{line}: {}: {said}", output.status);
        assert_mentions(said, parts);
    }

    /// Builds `out.img`, and returns its digest.
    #[track_caller]
    pub fn digest(&self, arguments: &str) -> String {
        self.ok(&format!("build {arguments} -o out.img"));
        sha256_of(&self.path("out.img"))
    }

    /// What `ls --json` says of each path in an image.
    #[track_caller]
    pub fn entries(&self, image: &str) -> BTreeMap<String, Value> {
        let list: Vec<Value> =
            serde_json::from_slice(&self.ok(&format!("ls -R --json {image}"))).unwrap();
        list.into_iter().map(|entry| (entry["path"].as_str().unwrap().into(), entry)).collect()
    }
}
