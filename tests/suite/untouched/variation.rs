//! Varies an aged image with tune2fs, resize2fs, e2fsck and debugfs.

use crate::support::*;
use judge::{free_blocks, fsck_complaint};

/// Commands that move structures. One that does not suit the features refuses, and does nothing.
const TOOLS: &[&str] = &[
    "tune2fs -O ^has_journal varied",
    "tune2fs -O ^has_journal varied; tune2fs -j varied",
    "tune2fs -O quota varied",
    "tune2fs -O extent,huge_file,dir_index,large_dir,ea_inode varied",
    "tune2fs -O orphan_file varied",
    "tune2fs -O metadata_csum_seed varied; tune2fs -U 01234567-89ab-cdef-0123-456789abcdef varied",
    "e2fsck -fy varied; tune2fs -O metadata_csum varied",
    "e2fsck -fy varied; tune2fs -O ^metadata_csum varied",
    "e2fsck -fy varied; tune2fs -I 512 varied",
    "e2fsck -fyD varied",
    "e2fsck -fy -E bmap2extent varied",
    "resize2fs -f varied 19M",
    "resize2fs -f varied 17777K",
    "resize2fs -f varied $(($(stat -c %s varied) / 1024 - 1500))K",
    "resize2fs -f -b varied",
    "resize2fs -f -s varied",
];

/// Requests to debugfs that e2fsck may have to tidy up after.
const STRUCTURES: &[&str] = &[
    "write d/etc/f6 boot; copy_inode boot <5>; clri boot; freei boot; unlink boot",
    "write d/etc/f5 usr/ahead; fallocate usr/ahead 40 60",
    "punch etc/f6 2 5",
    "ea_set etc/f4 unprefixed value; ea_set etc/f4 system.unknown value",
    "write d/etc/f2 small/removed-name; rm small/removed-name; mkdir removed-name; rmdir removed-name",
    "expand_dir etc; expand_dir lost+found",
];

/// Requests to debugfs that set fields which nothing checks.
const FIELDS: &[&str] = &[
    "sif etc/f3 generation 0xfeedface; sif etc/f3 version 0x1122334455; sif etc version 77",
    "sif etc/f4 atime 19691231; sif etc/f4 ctime 20330303; sif <2> atime 20010101",
    "sif etc/f4 crtime 20991231; sif etc/f4 atime_extra 0x1234",
    "sif fifo flags 0x02000700; sif fast flags 0x01000008",
    "sif <6> mtime 20200202; sif <9> generation 9; sif <10> uid 5",
    "sif <7> atime 20111111; sif <8> generation 8; sif <1> ctime 20121212",
    "ssv mnt_count 17; ssv max_mnt_count 30; ssv checkinterval 86400; ssv lastcheck 20200101",
    "ssv kbytes_written 123456789; ssv mkfs_time 19990909; ssv minor_rev_level 3",
    "ssv prealloc_blocks 3; ssv prealloc_dir_blocks 2; ssv algorithm_usage_bitmap 5",
    "ssv snapshot_id 7; ssv snapshot_r_blocks_count 9; ssv raid_stride 3; ssv raid_stripe_width 7",
    "ssv def_resuid 12; ssv r_blocks_count 33; ssv errors 3; ssv default_mount_opts 0x40c",
    "ssv mount_opts nodelalloc; ssv volume_name sixteen-bytes-16; ssv last_mounted /somewhere",
    "ssv encrypt_pw_salt 01234567-89ab-cdef-0123-456789abcdef; ssv def_hash_version tea",
    "ssv error_count 3; ssv first_error_time 20210101; ssv first_error_func ext4_lookup; \
     ssv first_error_line 99; ssv last_error_ino 12; ssv last_error_block 345",
    "zap_block -o 100 -l 300 -p 0x5a 0",
];

/// Requests after which e2fsck or `verify` may object, whether the image is then sound, and the
/// requests that let e2fsck judge the rest.
const BLEMISHES: &[(&str, Option<bool>, &str)] = &[
    ("ssv state 0", None, ""),
    ("ssv state 3; ssv error_count 1", None, ""),
    // An edit may use the gap in `etc`, and debugfs links nothing into a full directory.
    ("unlink etc/f1; ssv state 0", Some(false), "ln <INODE> lost+found/f1"),
    ("feature FEATURE_C20", None, "feature -FEATURE_C20"),
];

/// The file `varied`.
pub struct Varied {
    pub recipe: String,
    pub is_snapshot: bool,
    /// Whether `verify` must pass it or fail it, if e2fsck settles that.
    pub is_sound: Option<bool>,
    /// Requests to debugfs after which e2fsck must pass an edit of it.
    pub undo: String,
}

fn requests(list: &str) -> String {
    format!("debugfs -w -f - varied <<<$'{}'", list.replace("; ", "\\n"))
}

impl Varied {
    pub fn new(lab: &Lab, aged: &Foreign, rng: &mut Rng) -> Self {
        // A kernel miscounts the users of a value in a shared xattr block, and e2fsck fails that.
        let is_miscounted = || {
            let said = lab.sh("cp snapshot trial; e2fsck -fy trial; rm trial").stdout;
            said.contains("Extended attribute inode")
        };
        let is_snapshot = aged.is_mountable() && rng.one_in(6) && !is_miscounted();
        let mut it =
            Self { recipe: String::new(), is_snapshot, is_sound: Some(true), undo: String::new() };
        if is_snapshot {
            it.run(lab, "cp snapshot varied");
            it.is_sound = aged.has("has_journal").then_some(true);
            return it;
        }
        // These tools have faults of their own, so a variation that e2fsck cannot mend is dropped.
        for attempt in 0.. {
            assert!(attempt < 10, "e2fsck passes no variation of: {}\n{}", aged.recipe, it.recipe);
            it.recipe.clear();
            it.restructure(lab, aged, rng);
            let fields = Vec::from_iter(FIELDS.iter().copied().filter(|_| rng.one_in(4)));
            let passes = || fsck_complaint(&lab.path("varied")).is_none();
            it.run(lab, &requests(&fields.join("; ")));
            if passes() {
                break;
            }
            it.run(lab, "e2fsck -fy varied");
            if passes() {
                break;
            }
        }
        if rng.one_in(4) {
            let (blemish, is_sound, undo) = rng.pick(BLEMISHES);
            let stat = debugfs(&lab.path("varied"), "stat etc/f1");
            it.run(lab, &requests(blemish));
            (it.is_sound, it.undo) =
                (is_sound, undo.replace("INODE", stat.split(' ').nth(1).unwrap()));
        }
        // This comes last, since each tool that writes would wait for another host to show itself.
        if it.undo.is_empty() && rng.one_in(10) {
            it.run(lab, "tune2fs -O mmp varied");
        }
        it
    }

    fn restructure(&mut self, lab: &Lab, aged: &Foreign, rng: &mut Rng) {
        let tools = Vec::from_iter((0..rng.below(3)).map(|_| rng.pick(TOOLS)));
        let mut structures = Vec::from_iter(STRUCTURES.iter().copied().filter(|_| rng.one_in(5)));
        // An unwritten block is its inode's, so an edit keeps any removed name that lies in it.
        let erase = (40..=60).map(|block| format!("zap_block -f usr/ahead -p 0x77 {block}"));
        let erase = Vec::from_iter(erase).join("; ");
        structures.push(&erase);
        if rng.one_in(12) {
            structures.push("feature shared_blocks; write d/small/a twin; kill_file twin; seti twin; copy_inode etc/f4 twin");
        }
        self.run(
            lab,
            &[&["cp aged varied"], &tools[..], &[&requests(&structures.join("; "))]]
                .concat()
                .join("\n"),
        );
        if rng.one_in(8) && !aged.has("bigalloc") && fsck_complaint(&lab.path("varied")).is_none() {
            let free = free_blocks(&std::fs::read(lab.path("varied")).unwrap());
            let bad = (0..rng.pick(&[1, 5, 20]))
                .map(|_| free[rng.below(free.len())].start / aged.block_size);
            let bad = Vec::from_iter(bad.map(|block| block.to_string())).join(" ");
            let fill = format!("printf 'zap_block -p 0xbd %s\\n' {bad} | debugfs -w -f - varied");
            self.run(lab, &format!("{fill}; e2fsck -fy -l <(printf '%s\\n' {bad}) varied"));
        }
    }

    fn run(&mut self, lab: &Lab, script: &str) {
        self.recipe += &format!("{script}\n");
        lab.sh(&format!("set +e; {script}; true")).ok();
    }
}
