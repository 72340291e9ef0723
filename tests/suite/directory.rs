//! Real directories as sources, with the inputs that have broken other builders.

use crate::support::*;
use judge::{Job, Kernel, Kind, Listing};
use std::fs::File;
use std::os::unix::fs::FileExt;

/// Runs `script` in a new directory, builds it, and has the kernel compare the two.
#[track_caller]
fn round_trip(script: &str, flags: &str) -> Lab {
    let mut lab = Lab::new();
    lab.sh(&format!("mkdir src; cd src; {script}")).ok();
    lab.ext4img(&format!("build src -o out.img --no-sync {flags}")).ok();
    lab.expect("out.img", Listing::of(&lab.path("src")));
    lab.judge();
    lab
}

#[test]
#[cfg(back_end = "linux")]
fn reading_leaves_the_access_times_of_files_alone() {
    let lab = Lab::new();
    let script = "mkdir src; seq 99999 > src/large; echo x > src/small; touch -a -d @1 src/*
        ext4img build src -o out.img; stat -c %X src/*";
    assert_eq!(lab.sh(script).ok().stdout, "1\n1\n");
}

#[test]
fn inodes_never_run_short() {
    round_trip("seq 20000 | xargs touch", "");
    round_trip("for n in $(seq 2000); do printf %100s $n > $n; done", "");
}

#[test]
fn links_names_and_times_are_exact() {
    round_trip(
        r#"for n in 59 60 61 4095; do ln -s "$(printf "%0${n}d" 0)" link$n; done
        ln -P link60 second-name; echo x > file; ln file other; mkfifo fifo
        touch "$(printf %0255d 0)" $'new\nline' $'caf\xe9'
        for t in -1 2147483648 4294967299 1700000000.123456789; do touch -d @$t ./time$t; done"#,
        "",
    );
}

#[test]
fn paths_may_be_longer_than_a_system_call_takes() {
    round_trip(
        r#"name=$(printf %0200d 0); for n in $(seq 45); do mkdir $name; cd $name; done
        head -c 100000 /dev/urandom > file; setfattr -n user.deep -v yes file; ln -s file link"#,
        "",
    );
}

#[test]
fn acls_and_xattrs_are_kept() {
    round_trip(
        r#"mkdir dir; touch file dir/plain; setfacl -m u:1234:rw,g:70000:r file; setfacl -d -m u:55:rx dir
        touch dir/inherits; setfattr -n user.empty file; setfattr -n user.binary -v 0x00ff0a00 file
        setfattr -n user.long -v "$(printf %02000d 7)" dir; setfattr -n user.root -v here ."#,
        "",
    );
}

#[test]
fn the_root_and_a_given_lost_found_keep_their_attributes() {
    round_trip(
        "mkdir -m 711 lost+found; echo kept > lost+found/#12; chmod 1750 .; touch -d @86400.5 .",
        "",
    );
}

#[test]
fn sparse_files_are_intact_and_stay_sparse() {
    let mut lab = Lab::new();
    lab.sh("mkdir src; printf abc > src/tail; truncate -s 1M src/tail").ok();
    let across = File::create(lab.path("src/across")).unwrap();
    for boundary in [2 * GIB, 4 * GIB] {
        across.write_all_at(&Rng(boundary).bytes(20_000), boundary - 10_000).unwrap();
    }
    let many = File::create(lab.path("src/many")).unwrap();
    (0..400).for_each(|n| many.write_all_at(b"extent", n * MIB + n).unwrap());
    for flags in ["-b 4096", "-O inline_data", "--profile ext2 -b 1024"] {
        let name = format!("{}.img", flags.len());
        let built = lab.ext4img(&format!("build src -o {name} --no-sync --json {flags}")).json();
        assert!(built["size_bytes"].as_u64().unwrap() < 64 * MIB, "{built}");
        lab.expect(name, Listing::of(&lab.path("src")));
    }
    lab.judge();
    assert_mentions(debugfs(&lab.path("7.img"), "extents /many"), &["1/ 1 340/340", "60/ 60"]);
}

/// fakeroot lets an ordinary user make these, and shows that every call goes through libc.
#[test]
fn owners_devices_and_capabilities_are_kept_under_fakeroot_and_pseudo() {
    for (name, fake) in
        [("fakeroot", "fakeroot"), ("pseudo", "env PSEUDO_LOCALSTATEDIR=$PWD/state pseudo -P /usr")]
    {
        let lab = Lab::new();
        lab.write(
            "script",
            "mkdir src; (cd src; seq 3000 | xargs touch; seq 3000 | xargs chown 5:6
            echo x > ping; chown 100000:4000000000 ping; mknod wide b 259 70000; mknod null c 1 3; ln -s ping link
            setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 ping)
            ext4img build src -o out.img --no-sync",
        );
        lab.sh(&format!("{fake} bash -e script")).ok();
        judge::fsck(&lab.path("out.img"));
        let script = "cd $MNT; stat -c '%u:%g' ping; stat -c '%F %t:%T' wide null; getcap ping
            find . -user 5 -group 6 | wc -l";
        let seen = Kernel::available().run(&[Job::new(lab.path("out.img"), script)]).remove(0);
        let expected = "100000:4000000000\nblock special file 103:11170\ncharacter special file 1:3\n\
            ping cap_net_raw=ep\n3000\n";
        assert_eq!(seen, expected, "under {name}");
    }
}

#[test]
fn owner_exclude_and_drop_xattr_shape_the_tree() {
    let mut lab = Lab::new();
    lab.sh("mkdir -p src/{a/cache,cache,var/tmp/x}; cd src; touch a/x.pyc a/x.py a/cache/f cache/f var/tmp/x/y
        setfattr -n user.drop.me -v 1 a/x.py; setfattr -n user.keep -v 2 a/x.py").ok();
    let flags = "--owner 12:34 --exclude '*.pyc' --exclude /cache --exclude 'var/tmp/*' --drop-xattr 'user.drop*'";
    lab.ext4img(&format!("build src -o out.img {flags}")).ok();
    let mut expected = Listing::of(&lab.path("src"));
    for path in ["/a/x.pyc", "/cache", "/cache/f", "/var/tmp/x", "/var/tmp/x/y"] {
        expected.0.remove(path.as_bytes()).unwrap();
    }
    for entry in expected.0.values_mut() {
        (entry.uid, entry.gid) = (12, 34);
        entry.xattrs.remove(b"user.drop.me".as_slice());
    }
    lab.expect("out.img", expected);
    lab.judge();
}

#[test]
fn later_sources_overlay_earlier_ones() {
    let lab = Lab::new();
    lab.sh("mkdir -p base/{usr/lib,etc,gone/x} extra/{lib,etc}; ln -s usr/lib base/lib; echo old | tee base/etc/{a,b}
        echo new | tee extra/{etc/a,lib/x,gone}; ext4img build base extra -o out.img").ok();
    let script = "cd $MNT; cat etc/a etc/b usr/lib/x gone; readlink lib";
    let seen = Kernel::available().run(&[Job::new(lab.path("out.img"), script)]);
    assert_eq!(seen, ["new\nold\nnew\nnew\nusr/lib\n"]);
}

#[test]
fn depth_is_limited_and_needs_few_descriptors() {
    let mut lab = Lab::new();
    let descend = "mkdir -p $(printf 'd/%.0s' {1..1024}); cd -P $(printf 'd/%.0s' {1..1024})";
    lab.sh(&format!("mkdir src; cd src; for n in 1 2 3 4; do {descend}; done")).ok();
    lab.sh("ulimit -n 64; ext4img build src -o out.img --no-sync --threads 16").ok();
    let expected = Listing::of(&lab.path("src"));
    assert_eq!(expected.0.values().filter(|entry| entry.kind == Kind::Dir).count(), 4097);
    lab.expect("out.img", expected);
    lab.judge();
    lab.sh("mkdir above; mv src above; ext4img plan above")
        .fails(1, &["more than 4096 directories deep"]);
    lab.sh("rm -rf above").ok();
}
