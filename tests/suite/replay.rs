//! Recovery in memory, judged by a kernel's recovery of the same image.

use crate::image_source::DESCRIBE;
use crate::support::*;
use ext4img::read::{Image, OpenOptions, State};
use ext4img::{Content, Fixture, FixtureState, Node};
use judge::{Job, Kernel};
use std::collections::BTreeMap;

#[test]
fn fixtures_recover_to_their_answers() {
    let mut recovered = 0;
    for fixture in Fixture::catalogue().filter(|it| it.state() == FixtureState::NeedsRecovery) {
        let (name, built) = (fixture.name(), fixture.build().unwrap());
        let answers: serde_json::Value = serde_json::from_str(&built.expected().unwrap()).unwrap();
        let expected = answers["entries"].as_array().unwrap().iter().map(|entry| {
            let digest = entry["sha256"].as_str().map(String::from);
            (entry["path"].as_str().unwrap().to_owned(), (entry["inode"].as_u64().unwrap(), digest))
        });
        let image = Image::from_device(built, &OpenOptions::default()).unwrap().replayed().unwrap();
        let found = image.walk("/").map(Result::unwrap).map(|entry| {
            let digest = image.open_file(&entry.inode).ok().map(|mut file| {
                let mut bytes = Vec::new();
                std::io::copy(&mut file, &mut bytes).unwrap();
                sha256(&bytes)
            });
            (String::from_utf8(entry.path).unwrap(), (entry.inode.number.into(), digest))
        });
        assert_eq!(BTreeMap::from_iter(found), BTreeMap::from_iter(expected), "{name}");
        assert_eq!((image.state(), image.check().unwrap()), (State::Clean, vec![]), "{name}");
        recovered += 1;
    }
    assert!(recovered >= 6, "{recovered}");
}

/// Mounts the image `$1` with the options `$2`, works in it, and copies it while it is mounted.
///
/// `fsync` commits the journal and writes no metadata in place. The many commits wrap the log around,
/// the removed directory leaves revoke records, and `magic` needs escaping under `data=journal`.
const CRASH: &str = r#"crash() {
    mount -t ext4 -o loop,noinit_itable,commit=600,$2 $1 mnt; cd mnt
    commit() { echo $1 | dd of=last conv=fsync 2>/dev/null; }
    mkdir wide; for n in $(seq 12); do seq 250 | sed "s|^|wide/$(printf %050d $n)-|" | xargs touch; commit $n; done
    rm -r wide; commit removed
    seq 90000 | dd of=reuses-the-blocks conv=fsync bs=64k 2>/dev/null
    (printf '\300\073\071\230'; seq 999) | dd of=magic conv=fsync 2>/dev/null
    seq 9000 >deleted; exec 3<deleted; rm deleted
    mkdir -p new/directory; ln magic new/link; ln -s magic symlink; setfattr -n user.a -v 1 new
    mv old new/moved; commit done; [ -z "$3" ] || commit again
    cd ..; cp $1 $1.crashed; exec 3<&-; umount mnt
}
cd $MNT; mkdir mnt"#;

#[test]
fn journals_that_a_kernel_left_recover_as_a_kernel_recovers_them() {
    let cases = [
        ("-t ext4 -b 1024", "data=ordered"),
        ("-t ext4 -b 4096 -O orphan_file,inline_data", "data=journal"),
        ("-t ext3 -b 1024", "data=journal"),
        ("-t ext4 -b 1024 -O ^metadata_csum,^64bit", "journal_async_commit,data=writeback"),
        ("-t ext4 -b 4096 -O fast_commit", "data=ordered again"),
    ];
    let (mut lab, mut tree, mut script) = (Lab::new(), ext4img::Tree::new(), CRASH.to_owned());
    lab.sh("mkdir d; seq 5000 >d/old").ok();
    for (n, (flags, options)) in cases.iter().enumerate() {
        lab.sh(&format!("mke2fs -q {flags} -N 3200 -d d {n} 12M")).ok();
        let content = Content::from_file(lab.path(&n.to_string())).unwrap();
        tree.insert(n.to_string(), Node::file(content)).unwrap();
        script += &format!("\ncrash {n} {options}");
    }
    let (outer, _) = lab.build(&tree, &options("free=150M"));
    Kernel::available().run(&[Job::new(&outer, script)]);

    let mut jobs = Vec::new();
    for (n, (flags, _)) in cases.iter().enumerate() {
        debugfs(&outer, &format!("dump {n}.crashed {}", lab.path("crashed").display()));
        lab.sh(&format!("cp crashed {n}.kernel")).ok();
        assert_mentions(lab.ext4img("cat crashed /old").ok().stderr, &["recovery", "--replay"]);
        lab.ext4img("verify crashed").fails(1, &["--replay"]);
        if flags.contains("fast_commit") {
            lab.ext4img("edit crashed").fails(1, &["fast commit", "e2fsck -E journal_only IMAGE"]);
            // e2fsck 1.47.0 gives up on the fast commits that recent kernels write, in two ways.
            lab.sh("e2fsck -y -E journal_only crashed >said 2>&1 || :
                grep -E 'Invalid argument while recovering journal|while trying to re-open' said ||
                    ext4img cat --replay crashed /new/moved | cmp - d/old")
                .ok();
            continue;
        }
        lab.ext4img("cat crashed /new/moved").fails(1, &[]);
        lab.sh(&format!(
            "ext4img cat --replay crashed /new/moved | cmp - d/old; ext4img verify --replay crashed
            ext4img edit crashed --strict -o {n}.edited; ext4img extract crashed -o a.tar --strict
            ext4img extract crashed --since {n} -o l.tar; ext4img build {n} layer:l.tar -o l.img
            ext4img extract l.img -o - | cmp - a.tar
            ext4img build a.tar -o {n}.extracted; cmp crashed {n}.kernel"
        ))
        .ok();
        judge::fsck(&lab.path(&format!("{n}.edited")));
        let describe = format!("rmdir $MNT/lost+found; touch -d @1 $MNT; {DESCRIBE}");
        let job = |form| Job::new(lab.path(&format!("{n}.{form}")), &describe);
        jobs.extend(["kernel", "edited", "extracted"].map(job));
    }
    for (seen, case) in Kernel::available().run(&jobs).chunks(3).zip(cases) {
        assert_mentions(&seen[0], &["new/link", "reuses-the-blocks", "user.a"]);
        assert_eq!([&seen[1], &seen[2]], [&seen[0]; 2], "{case:?}");
    }
}

/// debugfs writes these logs, and e2fsck says what they mean.
#[test]
fn revokes_checksums_and_missing_commits_mean_what_they_do_to_e2fsck() {
    let lab = Lab::new();
    lab.sh(
        "mkdir d; for name in a b c d; do head -c 1024 /dev/zero | tr '\\0' $name >d/$name; done",
    )
    .ok();
    for (features, open) in
        [("^metadata_csum", "jo"), ("64bit", "jo -c -v 2"), ("^64bit", "jo -c -v 3")]
    {
        lab.sh(&format!(
            "mke2fs -qF -t ext4 -b 1024 -O {features} -d d log 4M; at() {{ debugfs -R \"bmap $1 0\" log; }}
            printf '%s\\n' '{open}' \"jw -b $(at a) d/d\" \"jw -b $(at b) d/d\" \"jw -r $(at b)\" \\
                \"jw -b $(at c) -c d/d\" jc | debugfs -w log
            cp log checked; e2fsck -fy checked || [ $? = 1 ]
            for name in a b c; do ext4img cat --replay log $name | cmp - <(debugfs -R \"cat $name\" checked); done
            ext4img cat --replay log a | cmp - d/d"
        ))
        .ok();
    }
    // Block 2 of the journal is the first transaction's copy of `a`.
    lab.sh("debugfs -w -R 'zap_block -f <8> -p 7 2' log").ok();
    for command in ["ls --replay log", "edit log", "extract log -o out", "plan log"] {
        lab.ext4img(command).fails(1, &["log: ", "checksum"]);
    }
}

#[test]
fn an_unfinished_truncation_is_completed() {
    let lab = Lab::new();
    lab.sh("mkdir d; seq 90000 >d/f; mke2fs -q -t ext4 -d d old.img 4M
        printf '%s\\n' 'sif f size 5000' 'ssv last_orphan 12' | debugfs -w old.img
        ext4img verify --replay old.img; ext4img edit old.img --strict -o new.img; e2fsck -fn new.img
        debugfs -R 'cat f' new.img | cmp - <(head -c 5000 d/f); test $(grep -ac 89999 new.img) = 0")
        .ok();
}

/// Block 3 of the journal commits the one transaction. Its header ends at byte 60.
#[test]
fn a_commit_block_may_have_old_bytes_after_its_first_sector() {
    let lab = Lab::new();
    lab.sh("mkdir d; for name in a b; do head -c 4096 /dev/zero | tr '\\0' $name >d/$name; done")
        .ok();
    for version in [2, 3] {
        lab.sh(&format!(
            "mke2fs -qF -t ext4 -b 4096 -d d log 8M
            printf '%s\\n' 'jo -c -v {version}' \"jw -b $(debugfs -R 'bmap a 0' log) d/b\" jc | debugfs -w log
            debugfs -w -R 'zap_block -f <8> -o 512 -l 3584 -p 7 3' log
            ext4img cat --replay log a | cmp - d/b; ext4img verify --replay log
            flip log \"$(debugfs -R 'bmap <8> 3' log) * 4096 + 56\""
        ))
        .ok();
        lab.ext4img("cat --replay log a").fails(1, &["is committed, and corrupt"]);
    }
}

/// `s_errno` is at byte 32 of the journal's superblock.
#[test]
fn an_aborted_journal_is_an_error_of_the_filesystem() {
    let lab = Lab::new();
    for (requests, before) in
        [("", "has-errors"), ("jo\njw -b 3000 /dev/zero\njc", "needs-recovery")]
    {
        lab.write("requests", format!("{requests}\nzap_block -f <8> -o 32 -l 4 -p 255 0"));
        lab.sh("mke2fs -qF -t ext3 -b 1024 a 4M; debugfs -w -f requests a").ok();
        assert_eq!(lab.ext4img("inspect a --json").json()["state"], before);
        assert_eq!(lab.ext4img("inspect a --json --replay").json()["state"], "has-errors");
        let recovered = lab.sh("e2fsck -y -E journal_only a || [ $? = 1 ]; dumpe2fs -h a").ok();
        assert_mentions(recovered.stdout, &["with errors"]);
    }
}
