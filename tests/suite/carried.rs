//! What an edit keeps of a filesystem that other tools made, one case for each kind of loss.
//! `untouched` and `touched` try the same two rules on random images.

use crate::support::*;
use judge::{Job, Kernel};

/// `w REQUEST...` changes `a.img` with debugfs, `r REQUEST` reads `b.img`, and `same PATH` requires
/// that debugfs shows the same of a path in both.
const FUNCTIONS: &str = r#"w() { printf '%s\n' "$@" | debugfs -w -f - a.img >/dev/null 2>&1; }
    r() { debugfs -c -R "$1" b.img 2>/dev/null; }
    same() { diff <(debugfs -c -R "stat $1" a.img 2>/dev/null) <(r "stat $1"); }
    mk() { rm -f a.img; mke2fs -qF -t ${TYPE:-ext4} -b 4096 -N 300 -d d "$@" a.img ${SIZE:-12M}; }
    label() { w "ea_set $1 security.selinux u:r:$2:s0"; }
    far() { head -c 40M /dev/zero | tr '\0' x >filler; w "write filler filler" "$@" "rm filler"; }
"#;

fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p d/etc d/dir s/etc s/dir; seq 9000 >d/etc/hosts; echo a >d/etc/a; echo b >d/dir/Name
        echo new >x; echo replaced >s/etc/hosts; tar -cf s.tar -C s etc dir")
        .ok();
    lab
}

struct Case {
    /// Makes `a.img`.
    make: &'static str,
    /// What is asked of the edit, which writes `b.img`.
    edit: &'static str,
    /// The kinds of its warnings.
    warnings: &'static [&'static str],
    /// A script that must succeed afterwards.
    check: &'static str,
}

const CASES: &[Case] = &[
    // An edit that asks for nothing gives the same file, whatever made the image.
    Case { make: "mk", edit: "", warnings: &[], check: "cmp a.img b.img" },
    Case { make: "TYPE=ext2 mk -b 1024 -I 128", edit: "", warnings: &[], check: "cmp a.img b.img" },
    // mke2fs leaves the files that it copies out of the quota.
    Case {
        make: "mk -O quota,orphan_file,inline_data -g 512",
        edit: "",
        warnings: &[],
        check: "FSCK=no; cmp a.img b.img",
    },
    Case {
        make: "mk; w 'rmdir lost+found' 'zap_block -o 2500 -l 9 -p 7 0'",
        edit: "",
        warnings: &[],
        check: "FSCK=no; [[ $(r 'ls /') != *lost* ]]; cmp -n 4096 a.img b.img",
    },
    // Times, and fields that a tree has no place for, survive a move too.
    Case {
        make: "mk; w 'sif etc/a atime 19991231' 'sif etc/a crtime 20010203' 'sif etc/a version 7' 'sif etc/a flags 0x80004'",
        edit: "--add x:/etc/",
        warnings: &[],
        check: "same etc/a; same etc/hosts; same dir",
    },
    Case {
        make: "SIZE=64M mk; w 'sif etc/a atime 19991231' 'ea_set etc/a unlisted 1' 'sif etc/a flags 0x80004'",
        edit: "-b 1024 -U 01234567-89ab-cdef-0123-456789abcdef",
        warnings: &["laid_out_anew"],
        check: "r 'stat etc/a' >stat; grep 'atime.* 1999' stat; grep unlisted stat; grep 0x80004 stat",
    },
    Case {
        make: "mk; w 'ea_set etc/a unlisted 1' 'sif etc/a atime 19991231'; printf '[[entry]]\npath=\"/etc/a\"\nmode=\"600\"\nxattrs={\"user.a\"=\"1\"}' >m",
        edit: "--manifest m",
        warnings: &[],
        check: "r 'stat etc/a' >stat; grep 'atime.* 1999' stat; grep unlisted stat; grep user.a stat; grep 0600 stat",
    },
    // An inode that tune2fs has enlarged has no extra fields, and a new entry needs none.
    Case {
        make: "mk -I 128 -O ^flex_bg,^metadata_csum; w 'ea_set etc user.a 1'; e2fsck -fy a.img; tune2fs -I 256 a.img",
        edit: "--add x:/etc/",
        warnings: &[],
        check: "same etc; r 'cat etc/x' | cmp - x",
    },
    // The need for a check stays recorded, and so does what the check would rescue.
    Case {
        make: "TYPE=ext2 mk; w 'unlink etc/hosts' 'unlink dir' 'ssv state 0'",
        edit: "--add x:/etc/",
        warnings: &[],
        check: "r stats | grep 'state: *not clean'; e2fsck -fy b.img || [ $? = 1 ]; debugfs -R 'rdump lost+found .' b.img
            cmp d/etc/hosts $(find lost+found -maxdepth 1 -type f); cmp d/dir/Name lost+found/*/Name; rm -r lost+found",
    },
    Case {
        make: "mk; w 'ssv state 3' 'ssv error_count 3' 'ssv first_error_time 20200101' 'ssv first_error_func ext4_lookup'",
        edit: "-L x",
        warnings: &["base_had_errors"],
        check: "r stats >stats; grep 'with errors' stats; grep ext4_lookup stats",
    },
    Case {
        make: "mk; w 'zap_block -f <8> -o 32 -l 4 -p 0xfb 0'",
        edit: "--add x:/",
        warnings: &["base_had_errors"],
        check: "dumpe2fs -h b.img | grep 'Journal errno'; e2fsck -fy b.img || [ $? = 1 ]",
    },
    Case {
        make: "mk; w 'zap_block -f <8> -o 32 -l 4 -p 0xfb 0'",
        edit: "-O ^has_journal",
        warnings: &["base_had_errors"],
        check: "r stats | grep 'with errors'",
    },
    // Reserved inodes.
    Case {
        make: "mk; w 'write d/etc/hosts boot' 'copy_inode boot <5>' 'clri boot' 'freei boot' 'unlink boot'; e2fsck -fy a.img || :",
        edit: "--add d/etc/hosts:/more",
        warnings: &[],
        check: "same '<5>'; r 'cat <5>' | cmp - d/etc/hosts",
    },
    Case {
        make: "SIZE=64M mk; far 'write d/etc/hosts boot' 'copy_inode boot <5>' 'clri boot' 'freei boot' 'unlink boot'; e2fsck -fy a.img || :",
        edit: "--size 20M",
        warnings: &["stale_block_list"],
        check: "r 'cat <5>' | cmp - d/etc/hosts",
    },
    Case {
        make: "echo 2900 >bad; mk -l bad",
        edit: "--size 20M --add x:/",
        warnings: &[],
        check: "[ $(dumpe2fs -b b.img) = 2900 ]",
    },
    Case {
        make: "echo 2900 >bad; mk -l bad",
        edit: "--size 9M",
        warnings: &["lost_reserved_inode"],
        check: "[ -z $(dumpe2fs -b b.img) ]",
    },
    // A block that an unknown compatible feature has marked.
    Case {
        make: "mk -O ^metadata_csum; w 'setb 2900' 'zap_block -p 0x41 2900' 'feature FEATURE_C20'",
        edit: "--add x:/",
        warnings: &[],
        check: "FSCK=no; r stats | grep FEATURE_C20; debugfs -f <(echo open -f b.img; echo testb 2900) | grep marked; r 'block_dump 2900' | grep AAAA",
    },
    // Labels.
    Case {
        make: "mk; label etc/hosts net_conf_t; label etc etc_t",
        edit: "s.tar --add x:/etc/new",
        warnings: &[],
        check: "r 'ea_list etc/hosts' | grep net_conf_t; r 'ea_list etc/new' | grep etc_t; r 'ea_list etc' | grep etc_t",
    },
    Case {
        make: "cp -r d e; (cd e; mkdir -p etc/selinux/{a,b}/contexts/files; echo SELINUXTYPE=b >etc/selinux/config; ln -s etc link
            echo '/.* u:r:wrong_t' >etc/selinux/a/contexts/files/file_contexts; cd etc/selinux/b/contexts/files
            printf '/etc/new -- u:r:file_t\n/etc/made -d u:r:made_t\n/etc/none <<none>>\n' >file_contexts; echo '/dir /etc' >file_contexts.subs)
            mk -d e; rm -r e; label / root_t; label etc etc_t",
        edit: "--add x:/link/new --add x:/etc/made/x --add x:/etc/none --add x:/dir/new",
        warnings: &[],
        check: "for it in etc/new:file_t etc/made:made_t etc/made/x:made_t etc/none:etc_t dir/new:file_t; do r \"ea_list ${it%:*}\" | grep ${it#*:}; done",
    },
    Case {
        make: "mk; echo nonsense >policy; w 'write policy file_contexts'; label etc etc_t",
        edit: "--add x:/etc/new",
        warnings: &["unusable_policy"],
        check: "r 'ea_list etc/new' | grep etc_t",
    },
    // What a source cannot express, and what a directory passes on.
    Case {
        make: "mk -O casefold,project; w 'sif dir flags 0x60080000' 'sif dir projid 42'",
        edit: "s.tar --add x:/dir/NAME --add x:/dir/sub/new",
        warnings: &[],
        check: "for it in dir dir/sub; do r \"stat $it\" | grep 0x60080000; done; r 'stat dir/sub/new' | grep 'Project: *42'
            r 'cat dir/Name' | cmp - x; [[ $(r 'ls dir') != *NAME* ]]",
    },
    // What the edit makes stale.
    Case {
        make: "mk; w 'ea_set etc/a security.ima x' 'ea_set etc/hosts security.ima x'",
        edit: "--add x:/etc/a",
        warnings: &["stale_xattr"],
        check: "same etc/hosts",
    },
    Case {
        make: "SIZE=64M mk; far 'write d/etc/hosts ldlinux.sys' 'sif ldlinux.sys flags 0x80010'",
        edit: "--size 20M",
        warnings: &["stale_block_list"],
        check: "r 'cat ldlinux.sys' | cmp - d/etc/hosts",
    },
    Case {
        make: "mk -O stable_inodes",
        edit: "--size 20M -L x",
        warnings: &[],
        check: "same etc/hosts",
    },
    Case {
        make: "SIZE=64M mk -g 2048; w \"$(seq -f 'mknod p%g p' 100)\" 'write x far' \"$(seq -f 'rm p%g' 100)\"",
        edit: "--size 16M",
        warnings: &["renumbered_inodes"],
        check: "r 'cat far' | cmp - x",
    },
    // The rules for a new filesystem do not apply, and an edit is not blamed for what it found.
    Case { make: "mk -O large_dir,^dir_index", edit: "-L x", warnings: &[], check: "same etc" },
    Case { make: "mk -O verity,^extent,^64bit", edit: "-L x", warnings: &[], check: "same etc" },
    Case { make: "TYPE=ext2 mk; w 'ssv creator_os 1'", edit: "-L x", warnings: &[], check: "FSCK=no; same etc" },
    Case { make: "mk; w 'sif / mode 040700'", edit: "-L x", warnings: &[], check: "same /" },
    Case {
        make: "mk; w 'feature FEATURE_R24 FEATURE_R25 FEATURE_R31'",
        edit: "-L x",
        warnings: &["dropped_feature"],
        check: "same etc",
    },
    // Three files of 4 MiB share their blocks in 12 MiB.
    Case {
        make: "mk; head -c 4M /dev/urandom >big; w 'write big big' 'write /dev/null b' 'write /dev/null c' 'copy_inode big b' 'copy_inode big c' 'feature shared_blocks'",
        edit: "--add big:/more --size 20M",
        warnings: &[],
        check: "r stats | grep shared_blocks; same big; same b; same c; r 'cat c' | cmp - big",
    },
];

#[test]
fn an_edit_keeps_each_thing_or_says_that_it_does_not() {
    sweep(0..CASES.len(), |&index| {
        let (lab, Case { make, edit, warnings, check }) = (lab(), &CASES[index]);
        lab.sh(&format!("{FUNCTIONS}{make}")).ok();
        let report = lab.ext4img(&format!("edit a.img -o b.img --no-sync --json {edit}")).json();
        let found = report["warnings"].as_array().unwrap().iter();
        let kinds = Vec::from_iter(found.map(|it| it["kind"].as_str().unwrap()));
        assert_eq!(kinds, *warnings, "{make}\n{edit}");
        let fsck = "[ \"$FSCK\" = no ] || e2fsck -fn b.img";
        let checked = lab.sh(&format!("{FUNCTIONS}set -x; {check}\n{fsck}"));
        let fault = format!("{make}\n{edit}\n{}{}", checked.stdout, checked.stderr);
        Vec::from_iter((checked.status != Some(0)).then_some(fault))
    });
}

#[test]
fn what_an_edit_refuses_can_be_done_as_its_error_advises() {
    const UUID: &str = "-U 01234567-89ab-cdef-0123-456789abcdef";
    let lab = lab();
    let stable = "SIZE=40M mk -O stable_inodes";
    let nameless = "TYPE=ext2 mk; w 'unlink etc/hosts' 'ssv state 0'";
    for (make, edit, parts, repair, more) in [
        (stable, "--size 20M", ["shrink", "^stable_inodes"], ":", "-O ^stable_inodes"),
        (stable, UUID, ["the UUID", "^stable_inodes"], ":", "-O ^stable_inodes"),
        (nameless, "-b 1024", ["has lost its names", "e2fsck"], "e2fsck -fy a.img || :", ""),
    ] {
        lab.sh(&format!("{FUNCTIONS}{make}")).ok();
        lab.ext4img(&format!("edit a.img {edit}"))
            .fails(if more.is_empty() { 1 } else { 2 }, &parts);
        lab.sh(&format!("{repair}; ext4img edit a.img --no-sync {edit} {more}; e2fsck -fn a.img"))
            .ok();
    }
}

#[test]
fn encrypted_and_verity_files_survive_even_a_move() {
    const KEY: &str = "cd $MNT; echo password | e4crypt add_key -S 0x0123456789abcdef";
    const SHOW: &str = "find secret -type f | sort | xargs md5sum; readlink secret/link; fsverity measure v; md5sum v";
    let lab = lab();
    lab.sh(&format!("{FUNCTIONS}SIZE=64M mk -O encrypt,verity -g 2048")).ok();
    let fill = format!(
        "cd $MNT; mkdir secret; {KEY} secret >/dev/null; mkdir secret/sub; seq 9000 >secret/sub/file; ln -s sub secret/link
        n=0; while [ $n -lt 40 ]; do n=$((n + 1)); echo $n >secret/$n-$(printf %0230d 0); done
        seq 90000 >v; fsverity enable v --salt 0badcafe --hash-alg sha512; {SHOW}"
    );
    let before = Kernel::Qemu.run(&[Job::new(lab.path("a.img"), fill)]).remove(0);
    assert_mentions(&before, &["secret/sub/file", "sha512:"]);

    let edits = ["--add x:/etc/", "--size min -U 01234567-89ab-cdef-0123-456789abcdef", "-I 512"];
    let jobs = (0..).zip(edits).map(|(n, edit)| {
        lab.sh(&format!("ext4img edit a.img -o {n}.img --no-sync {edit}; e2fsck -fn {n}.img")).ok();
        Job::new(lab.path(&format!("{n}.img")), format!("{KEY} >/dev/null; {SHOW}"))
    });
    for (after, edit) in Kernel::Qemu.run(&Vec::from_iter(jobs)).iter().zip(edits) {
        assert_eq!(*after, before, "{edit}");
    }

    for edit in ["--add x:/secret/", "-b 1024", "-O ^encrypt"] {
        lab.ext4img(&format!("edit a.img {edit}")).fails(1, &["/secret", "it is encrypted"]);
        lab.sh(&format!("ext4img edit a.img -o b.img --no-sync --remove /secret --remove /v; ext4img edit b.img --no-sync {edit}; e2fsck -fn b.img")).ok();
    }
    let rewritten = lab.ext4img("edit a.img -o b.img --no-sync --add x:/v --json").json();
    assert_eq!(rewritten["warnings"][0]["kind"], "changed_verity");
}
