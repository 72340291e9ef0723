//! Images that mke2fs makes with random features.

use super::{Lab, Rng};
use judge::{Job, Superblock};
use std::collections::BTreeSet;

/// Options of mke2fs, of which each is taken now and then. Those that conflict are drawn again.
const CHOICES: &[&str] = &[
    "-O ^has_journal",
    "-O ^resize_inode",
    "-O ^dir_index",
    "-O ^filetype",
    "-O ^extent,^64bit",
    "-O ^64bit",
    "-O ^flex_bg",
    "-O ^huge_file,^dir_nlink",
    "-O ^metadata_csum",
    "-O ^metadata_csum,uninit_bg",
    "-O ^sparse_super,^resize_inode",
    "-O bigalloc -C 16384",
    "-O casefold",
    "-O casefold,encrypt",
    "-O ea_inode",
    "-O encrypt",
    "-O fast_commit",
    "-O inline_data",
    "-O large_dir",
    "-O meta_bg,^resize_inode",
    "-O metadata_csum_seed",
    "-O orphan_file",
    "-O project",
    "-O quota",
    "-O quota,project",
    "-O sparse_super2",
    "-O stable_inodes",
    "-O verity",
    "-G 2",
    "-L label -M /last",
];
/// Extended options, in the same way.
const EXTENDED: &[&str] =
    &["lazy_itable_init=0", "packed_meta_blocks=1", "stride=4", "num_backup_sb=1", "resize=200000"];

/// The file `aged` in a lab, which holds the lab's directory `d`.
pub struct Foreign {
    /// The command that made it.
    pub recipe: String,
    pub block_size: usize,
    pub mib: usize,
    features: BTreeSet<String>,
}

impl Foreign {
    /// An ext4 image has about half of the `favoured` options.
    pub fn new(lab: &Lab, rng: &mut Rng, favoured: &[&str]) -> Self {
        for _ in 0..100 {
            let (recipe, block_size, mib) = draw(rng, favoured);
            if lab.sh(&format!("rm -f aged; {recipe}; e2fsck -fn aged")).status == Some(0) {
                let features = Superblock::of(&lab.path("aged")).features();
                return Self { recipe, block_size, mib, features };
            }
        }
        panic!("mke2fs makes no image that e2fsck passes");
    }

    pub fn has(&self, feature: &str) -> bool {
        self.features.contains(feature)
    }

    /// Linux mounts no blocks larger than a page, and before 6.3 no smaller ones with `verity`.
    pub fn is_mountable(&self) -> bool {
        self.block_size == 4096 || (self.block_size < 4096 && !self.has("verity"))
    }

    /// A job whose script starts in the root of `image`, and tests for a feature with `has`.
    pub fn job(&self, image: std::path::PathBuf, script: &str) -> Job {
        let list = Vec::from_iter(self.features.iter().cloned()).join(" ");
        let has = format!("has() {{ case ' {list} ' in *\" $1 \"*) ;; *) return 1;; esac; }}");
        Job::new(image, format!("{has}; cd $MNT\n{script}"))
    }
}

/// A command that may make `aged` from `d`, its block size, and its length in MiB.
fn draw(rng: &mut Rng, favoured: &[&str]) -> (String, usize, usize) {
    let block_size =
        rng.pick(&[1024, 1024, 1024, 1024, 2048, 4096, 4096, 4096, 4096, 4096, 8192, 65536]);
    let kind = rng.pick(&["ext2", "ext3", "ext4", "ext4", "ext4", "ext4", "ext4", "ext4"]);
    let rarity = if kind == "ext4" { rng.pick(&[4, 8]) } else { 16 };
    let mut words =
        Vec::from_iter(CHOICES.iter().filter(|_| rng.one_in(rarity)).map(|it| it.to_string()));
    words.extend(
        favoured.iter().filter(|_| kind == "ext4" && rng.one_in(2)).map(|it| it.to_string()),
    );
    let extended = Vec::from_iter(EXTENDED.iter().copied().filter(|_| rng.one_in(8)));
    if !extended.is_empty() {
        words.push(format!("-E {}", extended.join(",")));
    }
    let is_clustered = words.iter().any(|word| word.contains("bigalloc"));
    if !is_clustered && !rng.one_in(4) {
        words.push(format!("-g {}", 256 + 8 * rng.below(200)));
    }
    let mib =
        rng.below(3) + if is_clustered || block_size > 2048 { 14 } else { 6 + block_size / 1024 };
    let (words, inode_size) = (words.join(" "), rng.pick(&[128, 256, 256, 256, 512, 1024]));
    let uuid = uuid::Uuid::from_u64_pair(rng.next(), rng.next());
    let flags = format!("-t {kind} -b {block_size} -I {inode_size} -N 400 -U {uuid} {words}");
    (format!("mke2fs -qF {flags} -d d aged {mib}M"), block_size, mib)
}
