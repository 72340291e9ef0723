//! Jobs and boots.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use judge::{Job, Kernel, boot, find_tool, fsck, run, tool};

use crate::sample::{Sample, debugfs};
use crate::{assert_mentions, panic_message};

#[test]
fn jobs_change_the_image_in_turn() {
    let sample = Sample::new();
    let image = sample.image("image", "-b 4096");
    let printed = Kernel::available().run(&[
        Job::new(&image, "echo kept > $MNT/new; chattr +d $MNT/new; test -b $DEV"),
        Job::new(&image, "cat $MNT/new; lsattr -l $MNT/new"),
    ]);
    assert_eq!(printed[0], "");
    assert_mentions(&printed[1], &["kept\n", "No_Dump"]);
    fsck(&image);
}

#[test]
fn the_probe_lists_data_that_has_no_block_yet() {
    let sample = Sample::new();
    let script = "
        for place in 300 900; do echo data | dd of=$MNT/new bs=4096 seek=$place 2>/dev/null; done
        truncate -s 8M $MNT/new
        probe list $MNT > early; sync -f $MNT; probe list $MNT > late; cmp early late";
    let jobs = [("extents", "-b 4096"), ("block-maps", "-b 4096 -O ^extent,^64bit")].map(
        |(name, options)| Job {
            mount_options: "noatime".into(),
            ..Job::new(sample.image(name, options), script)
        },
    );
    Kernel::available().run(&jobs);
}

#[test]
fn the_guest_has_quota_casefold_verity_and_resizing() {
    let sample = Sample::new();
    let image = sample.image("image", "-b 4096 -O quota,project,casefold,verity");
    let script = "
        cd $MNT
        chattr +F empty; echo folded > empty/Name; cat empty/nAME
        chown 77 linked; repquota -un -O csv $MNT
        fsverity enable --hash-alg=sha512 sparse; fsverity measure sparse";
    let mut digest = tool("fsverity");
    digest.args(["digest", "--compact", "--hash-alg=sha512"]).arg(sample.path("tree/sparse"));
    run(tool("truncate").args(["-s", "64M"]).arg(&image));
    let grow = "resize2fs $DEV >&2; probe statfs $MNT";
    let printed = Kernel::Qemu.run(&[Job::new(&image, script), Job::new(&image, grow)]);
    assert!(printed[1].starts_with("4096 15"), "{}", printed[1]);
    assert_mentions(&printed[0], &["folded\n", "#77,ok,ok,20,", run(&mut digest).trim()]);
}

#[test]
fn every_kind_of_failure_is_reported_with_the_log() {
    let sample = Sample::new();
    let sound = sample.image("sound", "");
    let bad_index = sample.image("bad-index", "-O ^metadata_csum");
    // An unknown hash version in the index's root, past which the kernel reads on.
    debugfs(&bad_index, "zap_block -f /many -o 28 -l 1 -p 99 0");
    let bad_inode = sample.image("bad-inode", "");
    debugfs(&bad_inode, "sif /sparse block[0] 0");
    let jobs = [
        Job::new(&sound, "echo on stderr >&2; false; true"),
        Job { mount_options: "nonsense".into(), ..Job::new(&sound, "true") },
        Job::new(bad_index, "cat $MNT/many/a-name-of-some-length-9"),
        Job::new(bad_inode, "cat $MNT/sparse || true"),
        Job::new(&sound, "sync; poweroff -f"),
        Job::new(&sound, "true"),
    ];
    let message = panic_message(|| Kernel::Qemu.run(&jobs));
    let reports: Vec<_> = message.split("\njob ").collect();
    assert_eq!(reports.len(), 5, "{message}");
    assert_mentions(reports[0], &["the script failed", "on stderr"]);
    assert_mentions(reports[1], &["mount failed", "Unknown parameter 'nonsense'"]);
    assert_mentions(reports[2], &["warning_count", "Unrecognised inode hash code"]);
    assert_mentions(reports[3], &["errors_count", "EXT4-fs error"]);
    assert_mentions(reports[4], &["the machine went down"]);
}

#[test]
fn a_root_boots_or_its_panic_is_reported() {
    let sample = Sample::new();
    let (busybox, init) = (sample.path("tree/busybox"), sample.path("tree/hello"));
    fs::copy(find_tool("busybox").expect("run `cargo xtask test`"), busybox).unwrap();
    fs::write(&init, "#!/busybox sh\necho \"sum $((40 + 2))\"\n/busybox sleep 600\n").unwrap();
    fs::set_permissions(&init, PermissionsExt::from_mode(0o755)).unwrap();
    let image = sample.image("image", "");

    boot(&image, Some("/hello"), "sum 42");
    let message = panic_message(|| boot(&image, Some("/absent"), "/absent"));
    assert_mentions(&message, &["the kernel panicked"]);
}
