//! Runs the command under test, and the tools around it.

use ext4img::{Content, Node, Tree};
use std::path::Path;
use std::process::Command;

pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn fails(self, status: i32, parts: &[&str]) {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        super::assert_mentions(&self.stderr, parts);
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }
}

/// `flip FILE OFFSET` changes one byte. A fixed value would now and then equal the byte of a time, a
/// salt or a checksum that it replaces.
const FLIP: &str = r#"flip() {
    local new=Z; [ $(od -An -tu1 -N1 -j$(($2)) $1) != 90 ] || new=Y
    printf $new | dd of=$1 bs=1 seek=$(($2)) conv=notrunc status=none
}"#;

/// Runs a script in `dir`, with [`FLIP`], and with `ext4img` and the system's tools on its path.
pub fn shell(dir: &Path, script: &str) -> Outcome {
    let own = Path::new(env!("CARGO_BIN_EXE_ext4img")).parent().unwrap().display();
    let path = format!("{own}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let mut command = Command::new("bash");
    command.args(["-e", "-o", "pipefail", "-c", &format!("{FLIP}; {script}")]).current_dir(dir);
    let output = command
        .env("PATH", path)
        .env("LC_ALL", "C")
        .env_remove("SOURCE_DATE_EPOCH")
        .output()
        .unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Outcome {
        status: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

pub fn ext4img(dir: &Path, arguments: &str) -> Outcome {
    shell(dir, &format!("ext4img {arguments}"))
}

pub fn debugfs(image: &Path, request: &str) -> String {
    judge::run(judge::tool("debugfs").args(["-c", "-R", request]).arg(image))
}

/// Runs a script without root's powers, in a `dir` that anyone can reach, where the command is
/// `./ext4img`.
pub fn as_ordinary_user(dir: &Path, script: &str) -> Outcome {
    std::fs::write(dir.join("script"), script).unwrap();
    let user =
        "if [ $(id -u) = 0 ]; then as='setpriv --reuid 65534 --regid 65534 --clear-groups'; fi";
    shell(dir, &format!("chmod 777 .; cp -u $(command -v ext4img) .; {user}; $as bash -e script"))
}

/// Has Python write a tar archive of members that no directory would give.
pub fn write_tar(lab: &super::Lab, name: &str, members: &str) {
    const PRELUDE: &str = "import io, sys, tarfile
t = tarfile.open(sys.argv[1], 'w', format=tarfile.PAX_FORMAT)
def add(name, data='', **fields):
    info = tarfile.TarInfo(name)
    for key, value in dict(size=len(data), **fields).items(): setattr(info, key, value)
    t.addfile(info, io.BytesIO(data.encode()))
def file(name, data, records={}): add(name, data, pax_headers=records)
def directory(name): add(name, type=tarfile.DIRTYPE, mode=0o755)
def symlink(name, target): add(name, type=tarfile.SYMTYPE, linkname=target)
def link(name, target): add(name, type=tarfile.LNKTYPE, linkname=target)";
    let members: Vec<_> = members.lines().map(str::trim).collect();
    let program = format!("{PRELUDE}\n{}\nt.close()", members.join("\n"));
    judge::run(judge::tool("python3").args(["-c", &program]).arg(lab.path(name)));
}

/// A tree from which a judging kernel can run the command, as `./ext4img`.
pub fn tree_with_command() -> Tree {
    let mut tree = Tree::new();
    add_program(&mut tree, Path::new(env!("CARGO_BIN_EXE_ext4img")));
    tree
}

/// Lets a judging kernel run a program of the host, as `./NAME`.
pub fn add_program(tree: &mut Tree, program: &Path) {
    let name = |path: &Path| path.file_name().unwrap().display().to_string();
    let libraries = judge::run(judge::tool("ldd").arg(program));
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    for file in libraries.map(Path::new).chain([program]) {
        let node = Node::file(Content::from_file(file).unwrap()).with_mode(0o755);
        tree.insert(format!("/lib/{}", name(file)), node).unwrap();
    }
    let starter =
        format!("#!/bin/sh\nLD_LIBRARY_PATH=$MNT/lib exec $MNT/lib/{} \"$@\"\n", name(program));
    tree.insert(name(program), Node::file(starter).with_mode(0o755)).unwrap();
}
