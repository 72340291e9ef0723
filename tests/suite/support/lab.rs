//! Builds images in a scratch directory and hands them to the judges.

use super::{MIB, Outcome, options};
use ext4img::{Content, Feature, Kind, Options, Summary, Tree, WriteOptions};
use judge::{Case, Kernel, Listing, Writes};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

pub struct Lab {
    dir: TempDir,
    cases: Vec<Case>,
    /// Images whose block size the kernel cannot mount, which e2fsprogs judges alone.
    unmountable: Vec<Case>,
    built: usize,
}

impl Lab {
    /// The directory is on the disk that holds the build, since `/tmp` may be small or lack xattrs.
    pub fn new() -> Self {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self { dir, cases: Vec::new(), unmountable: Vec::new(), built: 0 }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn sh(&self, script: &str) -> Outcome {
        super::shell(self.dir(), script)
    }

    pub fn ext4img(&self, arguments: &str) -> Outcome {
        super::ext4img(self.dir(), arguments)
    }

    /// A path that no image has yet.
    pub fn new_image(&mut self) -> PathBuf {
        self.built += 1;
        self.path(&format!("{}.img", self.built))
    }

    /// Writes an image, and no more.
    #[track_caller]
    pub fn build(&mut self, tree: &Tree, options: &Options) -> (PathBuf, Summary) {
        let image = self.new_image();
        let layout =
            ext4img::plan(tree, options).unwrap_or_else(|error| panic!("{error}\n{options:?}"));
        let mut write = WriteOptions::default();
        write.sync = false;
        write.journal = options.external_journal.then(|| image.with_extension("journal"));
        layout.write_file(&image, &write).unwrap();
        (image, layout.summary().clone())
    }

    /// Writes an image with the options that `words` spell, to be judged against its tree.
    #[track_caller]
    pub fn add(&mut self, tree: &Tree, words: &str) -> (PathBuf, Summary) {
        self.add_with(words, tree, &options(words))
    }

    #[track_caller]
    pub fn add_with(&mut self, name: &str, tree: &Tree, options: &Options) -> (PathBuf, Summary) {
        let (image, summary) = self.build(tree, options);
        self.add_built(name, image.clone(), tree, options, &summary);
        (image, summary)
    }

    /// Has an image of `tree` judged by the kernel that suits its features.
    pub fn add_built(
        &mut self,
        name: &str,
        image: PathBuf,
        tree: &Tree,
        options: &Options,
        summary: &Summary,
    ) {
        let mut case = Case::new(name, &image, listing(tree));
        let has = |feature| summary.features.has(feature);
        // The host's kernel may lack these.
        let special = [Feature::Casefold, Feature::Verity, Feature::Quota, Feature::Project];
        if special.into_iter().any(has) {
            case.kernel = Kernel::Qemu;
        }
        let room = 4 * MIB
            + 64 * u64::from(
                options.cluster_size.unwrap_or(0).max(16 * options.block_size)
                    * u32::from(has(Feature::Bigalloc)),
            );
        if has(Feature::ReadOnly) {
            case.writes = Writes::None;
        } else if summary.available_bytes < room || summary.free_inodes < 60 {
            case.writes = Writes::AsSpaceAllows;
        }
        case.journal = options.external_journal.then(|| image.with_extension("journal"));
        // Before 6.3, Linux mounts with `verity` only if a block is a page.
        let unmountable =
            options.block_size > 4096 || (has(Feature::Verity) && options.block_size < 4096);
        if unmountable { &mut self.unmountable } else { &mut self.cases }.push(case);
    }

    /// Has an image that was made some other way judged too.
    pub fn expect(&mut self, image: impl AsRef<Path>, expected: Listing) -> &mut Case {
        let image = image.as_ref();
        self.cases.push(Case::new(image.display().to_string(), self.dir().join(image), expected));
        self.cases.last_mut().unwrap()
    }

    #[track_caller]
    pub fn judge(&mut self) {
        judge::check(&std::mem::take(&mut self.cases));
        std::mem::take(&mut self.unmountable).iter().for_each(judge::check_unmounted);
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let judged = self.cases.is_empty() && self.unmountable.is_empty();
        assert!(judged || std::thread::panicking(), "some images were never judged");
    }
}

/// What a kernel must find in an image of `tree`.
pub fn listing(tree: &Tree) -> Listing {
    let mut names = HashMap::<_, Vec<_>>::new();
    tree.entries().for_each(|entry| names.entry(entry.id).or_default().push(entry.path));
    names.values_mut().for_each(|names| names.sort());
    let entries = tree.entries().map(|entry| {
        let (attributes, names) = (&entry.node.attributes, &names[&entry.id]);
        let kind = match &entry.node.kind {
            Kind::Directory => judge::Kind::Dir,
            Kind::File(content) => {
                judge::Kind::File { len: content.len(), digest: digest(content) }
            }
            Kind::Symlink(target) => judge::Kind::Symlink(target.to_vec()),
            Kind::CharDevice(device) => judge::Kind::Char(device.major, device.minor),
            Kind::BlockDevice(device) => judge::Kind::Block(device.major, device.minor),
            Kind::Fifo => judge::Kind::Fifo,
            Kind::Socket => judge::Kind::Socket,
        };
        let expected = judge::Entry {
            kind,
            mode: attributes.mode,
            uid: attributes.uid,
            gid: attributes.gid,
            mtime: (attributes.mtime.seconds(), attributes.mtime.nanoseconds()),
            xattrs: attributes
                .xattrs
                .iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            first_name: names.first().filter(|_| names.len() > 1).cloned(),
        };
        (entry.path, expected)
    });
    Listing(entries.collect())
}

fn digest(content: &Content) -> u64 {
    let mut digest = judge::Digest::new();
    for range in content.data_ranges() {
        for offset in range.clone().step_by(1 << 20) {
            let mut bytes = vec![0; MIB.min(range.end - offset).try_into().unwrap()];
            content.read_at(offset, &mut bytes).unwrap();
            digest.update(offset, &bytes);
        }
    }
    digest.finish()
}
