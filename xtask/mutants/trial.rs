//! Runs a reader with mutants in it on fixtures. `cargo xtask mutants` compiles it.
//!
//! `trial READER MUTANT IMAGE` exits with 0 if the reader passes the fixture. With `-` for the mutant,
//! it prints the digits of `switch::MET`.

mod small {
    mod content;
    mod directory;
    mod hash;
    mod journal;
    mod reader;
    mod switch;
    pub mod verdict;
    mod xattrs;
}

use ext4_view::{Ext4, FileType};
use ext4img::answers::{Answers, Entry, Kind};
use std::collections::HashMap;
use std::error::Error;
use std::io::Read;
use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;

const LONGEST_HASHED: u64 = 1 << 30;
const DEEPEST: usize = 200;

fn main() -> ExitCode {
    let [_, reader, mutant, image] = &Vec::from_iter(std::env::args())[..] else {
        panic!("wrong usage")
    };
    let image = Path::new(image);
    let answers: Answers =
        serde_json::from_slice(&std::fs::read(image.with_extension("json")).unwrap()).unwrap();
    switch::ACTIVE.store(mutant.parse().unwrap_or(usize::MAX), Relaxed);
    let verdict = match reader.as_str() {
        "small" => small::verdict::passes(image, &answers, ""),
        _ => view(image, &answers)
            .or_else(|it| if answers.state == "corrupt" { Ok(()) } else { Err(it.to_string()) }),
    };
    if mutant == "-" {
        println!(
            "{}",
            String::from_iter(switch::MET.iter().map(|it| char::from(b'0' + it.load(Relaxed))))
        );
    }
    verdict.inspect_err(|why| eprintln!("{why}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Extracts everything with ext4-view, and compares all that it offers.
fn view(image: &Path, answers: &Answers) -> Result<(), Box<dyn Error>> {
    let fs = Ext4::load_from_path(image)?;
    let mut left: HashMap<_, _> =
        answers.entries[1..].iter().map(|it| (it.path_bytes(), it)).collect();
    let mut pending = vec![(ext4_view::PathBuf::new("/"), 0)];
    while let Some((directory, depth)) = pending.pop().filter(|(_, depth)| *depth < DEEPEST) {
        for found in fs.read_dir(&directory)? {
            let found = found?;
            if found.file_name() == "." || found.file_name() == ".." {
                continue;
            }
            let path = found.path();
            let entry = left.remove(path.as_ref() as &[u8]).ok_or("a name is wrong")?;
            if !is_right(&fs, &path, (image, answers), entry)? {
                return Err(format!("{} is wrong", entry.path).into());
            }
            pending.extend((entry.kind == Kind::Dir).then_some((path, depth + 1)));
        }
    }
    left.is_empty().then_some(()).ok_or("a name is missing".into())
}

fn is_right(
    fs: &Ext4,
    path: &ext4_view::PathBuf,
    (image, answers): (&Path, &Answers),
    entry: &Entry,
) -> Result<bool, Box<dyn Error>> {
    // This looks the name up again, through the directory's index.
    let found = fs.symlink_metadata(path)?;
    let kind = match found.file_type() {
        FileType::Regular => Kind::File,
        FileType::Directory => Kind::Dir,
        FileType::Symlink => Kind::Symlink,
        FileType::CharacterDevice => Kind::Char,
        FileType::BlockDevice => Kind::Block,
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
    };
    let mut times = vec![(found.accessed(), entry.atime), (found.modified(), entry.mtime)];
    if let Some(right) = entry.crtime {
        times.push((found.created().ok_or("a creation time is missing")?, right));
    }
    let is_same = (kind, found.mode(), found.uid(), found.gid(), found.len())
        == (entry.kind, entry.mode, entry.uid, entry.gid, entry.size)
        && times.iter().all(|(found, right)| {
            (found.seconds(), found.nanoseconds()) == (right.seconds, right.nanoseconds)
        });
    Ok(is_same
        && match kind {
            Kind::Symlink => entry.target_bytes().as_deref() == Some(fs.read_link(path)?.as_ref()),
            Kind::File if entry.size <= LONGEST_HASHED => entry.has_content(&fs.read(path)?),
            Kind::File => {
                let mut file = fs.open(path)?;
                for (number, bytes) in small::verdict::written_blocks(image, answers, entry) {
                    let mut found = vec![0; bytes.len()];
                    file.seek_to(number * bytes.len() as u64)?;
                    file.read_exact(&mut found)?;
                    if found != bytes {
                        return Ok(false);
                    }
                }
                true
            }
            _ => true,
        })
}
