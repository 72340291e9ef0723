//! Random changes, each as arguments of `edit` and as commands on a mount.

use super::DIRECTORIES;
use crate::support::*;
use std::collections::{BTreeMap, BTreeSet};

/// Shell functions for the mount. `fresh PATH OWNER MODE` gives what has just been made the owner,
/// mode and lack of ACLs that are documented. Without a policy the kernel labels nothing, so
/// `fresh` also copies the directory's label.
const FUNCTIONS: &str = r#"fresh() {
    chown -h $2 $1
    if [ ! -L $1 ]; then setfattr -x system.posix_acl_access $1 || :; chmod $3 $1; fi
    if [ -d $1 -a ! -L $1 ]; then setfattr -x system.posix_acl_default $1 || :; fi
    if $LABELLED; then setfattr -h -n security.selinux -v $(getfattr --only-values -n security.selinux ${1%/*}) $1; fi
}
"#;

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Directory,
    File,
    /// The second name of a file. A source replaces only this one of the two.
    Twin,
    /// The first name of that file.
    Linked,
    Symlink,
}
use Type::*;

/// What `fill` makes.
const ENTRIES: [(&str, Type); 11] = [
    ("", Directory),
    ("/Sub", Directory),
    ("/Empty", Directory),
    ("/Big", File),
    ("/Plain", File),
    ("/Capable", File),
    ("/Shared", File),
    ("/Sub/Inner", File),
    ("/Linked", Linked),
    ("/Twin", Twin),
    ("/Symlink", Symlink),
];

#[derive(Default)]
pub struct Changes {
    /// The commands for the mount.
    pub script: String,
    /// The commands that make the inputs of the edit, in `host`.
    inputs: String,
    arguments: String,
    /// What the image holds so far, by paths that start with `.`.
    paths: BTreeMap<String, Type>,
    names: usize,
}

impl Changes {
    /// The changes are made in the order in which `edit` applies them.
    pub fn new(folded: &[&str], is_labelled: bool, rng: &mut Rng) -> Self {
        let entries = |dir| ENTRIES.map(|(name, kind)| (format!("./{dir}{name}"), kind));
        let paths =
            DIRECTORIES.into_iter().flat_map(entries).chain([(".".into(), Directory)]).collect();
        let script = format!("LABELLED={is_labelled}; {FUNCTIONS}");
        let mut it = Self { script, paths, ..Self::default() };
        if !rng.one_in(3) {
            it.source(rng);
        }
        (0..rng.below(5)).for_each(|_| it.add(folded, rng));
        (0..rng.below(3)).for_each(|_| it.remove(rng));
        (0..rng.below(4)).for_each(|_| it.manifest(rng));
        it
    }

    /// The script that makes `edited` from `aged`.
    pub fn command(&self) -> String {
        format!(
            "cd host\n{}ext4img edit ../aged --no-sync -o ../edited{}",
            self.inputs, self.arguments
        )
    }

    fn pick(&self, types: &[Type], rng: &mut Rng) -> Option<String> {
        let found = Vec::from_iter(self.paths.iter().filter(|(_, kind)| types.contains(kind)));
        (!found.is_empty()).then(|| rng.pick(&found).0.clone())
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("New{}", self.names)
    }

    /// A path that does not exist yet, in `parent` or else in any directory.
    fn new_path(&mut self, parent: Option<&str>, kind: Type, rng: &mut Rng) -> String {
        let parent = parent.map_or_else(|| self.pick(&[Directory], rng).unwrap(), String::from);
        let path = format!("{parent}/{}", self.name());
        self.paths.insert(path.clone(), kind);
        path
    }

    /// Makes an entry both at `host` and at `path` on the mount, and returns its mode on the host.
    /// What is at `path` already is written over, or merged with.
    fn make(&mut self, host: &str, path: &str, kind: Type, rng: &mut Rng) -> &'static str {
        let (command, mode) = match kind {
            Directory => ("mkdir -p ".into(), rng.pick(&["00755", "00700", "01777"])),
            Symlink => ("ln -s target ".into(), "777"),
            _ => {
                (format!("seq {} >", rng.pick(&[0, 7, 40, 3000])), rng.pick(&["644", "600", "755"]))
            }
        };
        self.inputs += &format!("{command}{host}; [ -L {host} ] || chmod {mode} {host}\n");
        self.script += &format!("{command}{path}\n");
        mode
    }

    fn fresh(&mut self, path: &str, owner: &str, mode: &str) {
        self.script += &format!("fresh {path} {owner} {mode}\n");
    }

    /// A directory or an archive that replaces files, merges directories and brings new entries.
    fn source(&mut self, rng: &mut Rng) {
        let old = self.paths.clone();
        let mut chosen = BTreeSet::new();
        for _ in 0..1 + rng.below(6) {
            let kind = rng.pick(&[File, File, Directory, Symlink]);
            let path = match rng.one_in(2) {
                true => self.new_path(None, kind, rng),
                false => self.pick(&[Directory, File, Twin, Symlink], rng).unwrap(),
            };
            chosen.extend(path.match_indices('/').map(|(at, _)| path[..at].to_owned()));
            chosen.insert(path);
        }
        let owner = rng.pick(&["0:0", "7:8"]);
        for path in &chosen {
            let (host, was) = (format!("source/{path}"), old.get(path));
            let is_kept = matches!(was, Some(Directory | File));
            if was.is_some() && !is_kept {
                self.script += &format!("rm {path}\n");
                self.paths.insert(path.clone(), File);
            }
            let kind = self.paths[path];
            let mode = self.make(&host, path, kind, rng);
            match is_kept {
                true => self.script += &format!("chown {owner} {path}; chmod {mode} {path}\n"),
                false => self.fresh(path, owner, mode),
            }
            if kind != Symlink && rng.one_in(3) {
                let setfattr = format!("setfattr -n user.{} -v source", rng.pick(&["old", "new"]));
                self.inputs += &format!("{setfattr} {host}\n");
                self.script += &format!("{setfattr} {path}\n");
            }
        }
        let source = rng.pick(&["source", "source.tar"]);
        self.inputs += "tar -cf source.tar --xattrs -C source .\n";
        self.arguments += &format!(" {source} --owner {owner}");
    }

    /// `--add` of a new file, of a file over another, or of a directory's contents.
    fn add(&mut self, folded: &[&str], rng: &mut Rng) {
        let host = self.name();
        let path = match rng.below(5) {
            0 => {
                let path = self.new_path(None, File, rng);
                let mode = self.make(&host, &path, File, rng);
                self.fresh(&path, "0:0", mode);
                path
            }
            1 | 2 => {
                let mut path = self.pick(&[File, Linked, Twin], rng).unwrap();
                if folded.iter().any(|dir| path.starts_with(&format!("./{dir}/"))) && rng.one_in(3)
                {
                    path.make_ascii_lowercase();
                }
                self.make(&host, &path, File, rng);
                path
            }
            choice => {
                let is_new = choice == 3;
                let path = if is_new {
                    self.new_path(None, Directory, rng)
                } else {
                    self.pick(&[Directory], rng).unwrap()
                };
                let mode = self.make(&host, &path, Directory, rng);
                if is_new {
                    self.fresh(&path, "0:0", mode);
                }
                let mut parent = path.clone();
                for kind in [File, Symlink, Directory, File] {
                    let inner = self.new_path(Some(&parent), kind, rng);
                    let mode =
                        self.make(&format!("{host}{}", &inner[path.len()..]), &inner, kind, rng);
                    self.fresh(&inner, "0:0", mode);
                    if kind == Directory {
                        parent = inner;
                    }
                }
                path
            }
        };
        self.arguments += &format!(" --add {host}:/{}", path.trim_start_matches(['.', '/']));
    }

    fn remove(&mut self, rng: &mut Rng) {
        let path = self.pick(&[Directory, File, Twin, Linked, Symlink], rng).unwrap();
        // A path must exist to be removed, so none is removed from below another.
        if path != "." && !self.arguments.contains(&format!("--remove {}/", &path[1..])) {
            self.paths.retain(|other, _| *other != path && !other.starts_with(&format!("{path}/")));
            self.script += &format!("rm -r {path}\n");
            self.arguments += &format!(" --remove {}", &path[1..]);
        }
    }

    /// A manifest that makes a directory or changes a mode.
    fn manifest(&mut self, rng: &mut Rng) {
        let (path, rule) = if rng.one_in(2) {
            let path = self.new_path(None, Directory, rng);
            self.script += &format!("mkdir {path}\n");
            self.fresh(&path, "0:0", "755");
            (path, "type = \"dir\"".into())
        } else {
            let path = self.pick(&[Directory, File, Linked], rng).unwrap();
            let mode = rng.pick(&["g-w,o+r", "a+x", "go-rwx"]);
            self.script += &format!("chmod {mode} {path}\n");
            (path, format!("mode = \"{mode}\""))
        };
        let (file, path) = (self.name(), path.trim_start_matches(['.', '/']));
        self.inputs += &format!("printf '[[entry]]\\npath = \"/{path}\"\\n{rule}\\n' >{file}\n");
        self.arguments += &format!(" --manifest {file}");
    }
}
