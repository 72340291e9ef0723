//! A build that fails or is killed leaves the old output as it was, and nothing else.

use crate::support::*;
use ext4img::{Error, Node, Tree, WriteMethod, WriteOptions};
use judge::{Job, Kernel};

#[track_caller]
fn assert_untouched(lab: &Lab) {
    assert_eq!(lab.sh("ls -A out; cat out/image").ok().stdout, "image\nold\n");
}

fn with_old_output(script: &str) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!("mkdir src out; echo old > out/image; {script}")).ok();
    lab
}

#[test]
fn a_file_that_changes_during_the_build_is_named() {
    let changes = [
        "echo more >> $f",
        "truncate -s 1 $f",
        "rm $f",
        "rm $f; ln -s /dev/zero $f",
        "rm $f; mkfifo $f",
        "rm $f; mkdir $f",
        "touch -d @5 $f",
    ];
    for make in ["seq 100 > $f", "seq 1000000 > $f", "touch $f", "truncate -s 1M $f"] {
        for change in changes {
            let lab = with_old_output(&format!("mkdir src/d; f=src/d/victim; {make}"));
            let tree = Tree::from_directory(lab.path("src")).unwrap();
            let layout = ext4img::plan(&tree, &options("")).unwrap();
            lab.sh(&format!("f=src/d/victim; {change}")).ok();
            let error =
                layout.write_file(lab.path("out/image"), &WriteOptions::default()).unwrap_err();
            assert!(matches!(error, Error::Changed { .. }), "{make}; {change}: {error}");
            assert_mentions(error, &["src/d/victim"]);
            assert_untouched(&lab);
        }
    }
}

/// The command runs inside a small filesystem, so that this needs no root.
#[test]
fn a_full_disk_is_a_message_and_never_a_signal() {
    let mut tree = tree_with_command();
    tree.insert("/src/data", Node::file(Rng(1).bytes(12 << 20))).unwrap();
    tree.insert("/out", Node::directory()).unwrap();
    let script = "cd $MNT
        try() { echo old > out/image; ./ext4img build src -o out/image $1 2>&1 || echo status $?; ls -A out; cat out/image; }
        try; try --no-sync; mount -t tmpfs -o size=5m tmpfs out; try; umount out";
    let mut lab = Lab::new();
    // ext3 has no fallocate, so there the disk fills in the middle of the build.
    let jobs = ["profile=ext4", "profile=ext3"].map(|profile| {
        Job::new(
            lab.build(&tree, &options(&format!("{profile} reserved-percent=0 free=6M"))).0,
            script,
        )
    });
    let failure = "ext4img: out/image: cannot write it: No space left on device (os error 28); \
        free some space, or write to another disk\nstatus 1\nimage\nold\n";
    assert_eq!(Kernel::available().run(&jobs), [failure.repeat(3), failure.repeat(3)]);
}

#[test]
fn a_killed_build_leaves_the_old_image_or_a_whole_new_one() {
    let lab =
        with_old_output("head -c 150M /dev/urandom > src/data; ext4img build src -o whole.img");
    let script = r#"for signal in KILL TERM INT; do for delay in 0.005 0.02 0.04; do
        echo old > out/image
        timeout -s $signal $delay ext4img build src -o out/image || echo killed
        cmp -s out/image whole.img || test "$(cat out/image)" = old
        $tidy; test "$(ls -A out)" = image
    done; done"#;
    // Where a file must have a name, it is the next build that removes what SIGKILL has left.
    let tidy = if cfg!(back_end = "posix") {
        "find out -empty -type f -delete; ext4img build -o out/image"
    } else {
        ":"
    };
    assert_mentions(lab.sh(&script.replace("$tidy", tidy)).ok().stdout, &["killed"]);
}

#[test]
fn a_limit_on_file_size_is_a_message() {
    let lab = with_old_output("");
    lab.sh("ulimit -f 1000; ext4img build src -o out/image").fails(1, &["out/image", "ulimit -f"]);
    assert_untouched(&lab);
}

#[test]
fn two_builds_to_one_output_leave_one_whole_image() {
    let lab = with_old_output("head -c 30M /dev/urandom > src/data");
    lab.sh("for label in a b; do ext4img build src -L $label -o $label.img; done
        ext4img build src -L a -o out/image & ext4img build src -L b -o out/image; wait $!
        cmp -s out/image a.img || cmp out/image b.img; test $(ls -A out) = image")
        .ok();
}

#[test]
fn outputs_follow_symlinks_and_the_umask() {
    let lab = with_old_output("ln -s out/image link; ln -s out/new dangling");
    let script = "umask 027; ext4img build -o link; ext4img build -o dangling; stat -c '%F %a' link out/image out/new";
    assert_eq!(
        lab.sh(script).ok().stdout,
        "symbolic link 777\nregular file 640\nregular file 640\n"
    );
    judge::fsck(&lab.path("out/image"));
}

#[test]
fn only_regular_files_are_replaced() {
    let lab = with_old_output("mkfifo fifo; ln -s loop loop");
    lab.ext4img("build -o out").fails(1, &["out: ", "directory"]);
    lab.ext4img("build -o image --bmap fifo").fails(1, &["fifo: ", "FIFO"]);
    lab.ext4img("build -o missing/image").fails(1, &["missing/image: ", "make its directory"]);
    lab.ext4img("build -o loop").fails(1, &["loop: ", "symbolic links"]);
    lab.sh("test -p fifo").ok();
    assert_untouched(&lab);
}

#[test]
fn an_ordinary_user_is_told_what_cannot_be_read_or_written() {
    let dir = tempfile::tempdir().unwrap();
    let run = |script: &str| as_ordinary_user(dir.path(), script);
    run("mkdir -m 555 closed; mkdir src; echo x > src/secret; chmod 0 src/secret").ok();
    run("./ext4img build src -o image").fails(1, &["src/secret", "Permission denied", "--exclude"]);
    // Excluding helps only with what the walk of a directory finds.
    for named in ["src/secret", "--add src/secret", "--manifest src/secret"] {
        let said = run(&format!("./ext4img build {named} -o image"));
        assert!(!said.stderr.contains("--exclude"), "{}", said.stderr);
        said.fails(1, &["src/secret", "make it readable"]);
    }
    run("./ext4img build -o closed/image")
        .fails(1, &["closed/image", "a place that you can write to"]);
    // Run by root, this is another's file, which cannot be opened without setting its access time.
    std::fs::write(dir.path().join("src/shared"), "x").unwrap();
    run("test ! -e image; ./ext4img build src -o image --exclude secret").ok();
    judge::fsck(&dir.path().join("image"));
}

#[test]
fn memory_does_not_follow_the_data() {
    let lab = with_old_output("head -c 100M /dev/urandom > src/a; cat src/a src/a src/a > src/b");
    for flags in ["", "--no-sync"] {
        let script = format!(
            "env time -f %M ext4img build src -o out/image --size 1T --quiet --threads 2 {flags}"
        );
        let kibibytes: u64 = lab.sh(&script).ok().stderr.trim().parse().unwrap();
        assert!(kibibytes < 48 * KIB, "{flags}: {kibibytes} KiB");
    }
}

#[test]
fn a_forced_map_on_tmpfs_gives_a_whole_image() {
    let tree = tree_of([("/data", Node::file(Rng(1).bytes(9 << 20)))]);
    let (layout, tmpfs) =
        (ext4img::plan(&tree, &options("")).unwrap(), tempfile::tempdir_in("/dev/shm").unwrap());
    for method in [WriteMethod::Map, WriteMethod::Direct] {
        let mut write = WriteOptions::default();
        write.method = method;
        layout.write_file(tmpfs.path().join("image"), &write).unwrap();
        assert_eq!(sha256_of(&tmpfs.path().join("image")), sha256(&layout.to_vec().unwrap()));
    }
}

/// Without /proc a file that has no name could not be given one, as where O_TMPFILE is missing.
#[test]
fn a_private_name_stands_in_for_an_unnamed_file() {
    let mut tree = tree_with_command();
    tree.insert("/large/data", Node::file(Rng(1).bytes(12 << 20))).unwrap();
    tree.insert("/out/image", Node::file("old\n")).unwrap();
    let script = "cd $MNT; unshare -m sh -ec 'mount -t tmpfs tmpfs /proc; test ! -e /proc/self
        ./ext4img build large -o out/image 2>&1 | grep -c \"No space left\"; ls -A out; cat out/image
        ./ext4img build -o out/image -q; ls -A out; stat -c %a out/image'
        ./ext4img build -o - -q | cmp - out/image";
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options("reserved-percent=0 free=6M"));
    let seen = Kernel::available().run(&[Job::new(image, format!("umask 022; {script}"))]);
    assert_eq!(seen, ["1\nimage\nold\nimage\n644\n"]);
}

/// Each build is stopped as soon as its file has a length, and long before it is whole.
#[test]
fn no_signal_leaves_a_private_name_for_good() {
    let mut tree = tree_with_command();
    tree.insert("/out/image", Node::file("old\n")).unwrap();
    // Hashing this much for verity takes far longer than the test waits.
    let slow = "[filesystem]\nfeatures = 'verity'\n[[entry]]\npath = 'f'\ntype = 'file'\nsize = '200G'\nverity = true";
    tree.insert("/slow.toml", Node::file(slow)).unwrap();
    let script = r#"mount -t tmpfs tmpfs /proc; mkdir big; mount -t tmpfs tmpfs big; cp out/image big
        start() { ./ext4img build --manifest slow.toml -o big/image & until test -s big/.ext4img-*; do :; done; }
        for signal in TERM KILL; do
            start; kill -$signal $!; wait $! 2> /dev/null || echo $? $(ls -A big | wc -l) $(cat big/image)
        done
        ./ext4img build -q -o big/other; ls -A big | wc -l
        ./ext4img build -q -o big/image; ls -A big
        start; kill -STOP $!; ./ext4img build -q -o big/image; ls -A big | wc -l; kill -KILL $!; wait"#;
    tree.insert("/script", Node::file(script)).unwrap();
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options(""));
    let seen = Kernel::available().run(&[Job::new(image, "cd $MNT; unshare -m sh -e script")]);
    assert_eq!(seen, ["143 1 old\n137 2 old\n3\nimage\nother\n3\n"]);
}

#[test]
fn the_first_process_of_a_container_ends_with_the_status_of_its_signal() {
    let script = "cd $MNT; mkfifo pipe; unshare -pf ./ext4img build pipe -o image & exec 3> pipe
        for status in /proc/[0-9]*/status; do
            if grep -qs \"^PPid:.$!\\$\" $status; then child=$(basename $(dirname $status)); fi
        done
        until grep -q '^SigCgt:.*[4-7c-f]...$' /proc/$child/status; do :; done
        kill -TERM $child; wait $! || echo $?";
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree_with_command(), &options(""));
    assert_eq!(Kernel::available().run(&[Job::new(image, script)]), ["143\n"]);
}

#[test]
fn a_signal_that_the_caller_ignores_stays_ignored() {
    let lab = with_old_output("mkfifo pipe; tar cf src.tar src");
    let script = "nohup ext4img build pipe -o out/image & exec 3> pipe
        sleep 0.1; kill -HUP $!; sleep 0.1; cat src.tar >&3; exec 3>&-; wait $!";
    lab.sh(script).ok();
    judge::fsck(&lab.path("out/image"));
}

#[test]
fn the_disk_may_fill_at_any_point() {
    let mut tree = tree_with_command();
    tree.insert("/src/data", Node::file(Rng(1).bytes(5 << 20))).unwrap();
    // Each step leaves a little more room, for the spool of a stream and then for the image.
    let script = "cd $MNT; tar cf src.tar -C src .; ./ext4img build src.tar -q -o - | sha256sum > whole; mkdir out
        for room in 8 100 2500 5000 5400 8000 10300 12000; do
            mount -t tmpfs -o size=${room}k tmpfs out; echo old > out/image
            if cat src.tar | ./ext4img build - -q -o out/image 2> said
            then sha256sum < out/image | cmp - whole; echo whole
            else grep -q 'No space left' said; test $(cat out/image) = old; echo full; fi
            test $(ls -A out) = image; umount out
        done | uniq";
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options("free=20M"));
    assert_eq!(Kernel::available().run(&[Job::new(image, script)]), ["full\nwhole\n"]);
}
