//! `check`, `fsck` and `Superblock`.

use std::fs;

use judge::{Case, Kernel, Superblock, Writes, check, fsck, run, tool};

use crate::sample::{Sample, debugfs};
use crate::{assert_mentions, panic_message};

#[test]
fn sound_images_pass_and_stay_unchanged() {
    let sample = Sample::new();
    let cases = [
        sample.case("plain", "-b 4096"),
        sample.case("block-maps", "-b 1024 -O ^extent,^64bit,^has_journal,^filetype"),
        sample.case("inline", "-O inline_data"),
        Case { writes: Writes::None, ..sample.case("read-only", "") },
        Case { kernel: Kernel::Qemu, ..sample.case("guest,only", "-O quota,project,casefold") },
    ];
    let contents = || cases.each_ref().map(|case| fs::read(&case.image).unwrap());
    let before = contents();
    check(&cases);
    assert!(before == contents());
}

#[test]
fn each_wrong_detail_is_reported() {
    let sample = Sample::new();
    let faults = [
        ("zap_block -f /linked -o 9 -l 1 -p 33 0", "/a/b/text: content: expected File"),
        ("sif /sparse uid 70000", "/sparse: uid: expected"),
        ("sif /empty mode 041001", "found 1001"),
        ("ea_set /a user.extra value", "/a: xattr user.extra: expected none"),
        ("sif /symlink atime @5", "/symlink: atime is (5, 0)"),
        ("sif /a/b crtime_extra 4", "/a/b: btime is (1600000000, 1)"),
        ("rm /many/a-name-of-some-length-7", "length-7: missing"),
        ("mkdir /lost+found/stray", "/lost+found/stray: not expected"),
        ("sif /many/a-name-of-some-length-8 links_count 2", "ref count is 2, should be 1"),
    ];
    let sound = sample.case("sound", "");
    let cases = faults.map(|(damage, _)| {
        let image = sample.path(&damage.replace('/', "_"));
        fs::copy(&sound.image, &image).unwrap();
        debugfs(&image, damage);
        Case { name: damage.into(), image, kernel: Kernel::Qemu, ..sound.clone() }
    });
    let message = panic_message(|| check(&cases));
    for (damage, report) in faults {
        let about = message.split("case `").find(|part| part.starts_with(damage));
        assert_mentions(about.unwrap_or_else(|| panic!("`{damage}` passed")), &[report]);
    }
}

#[test]
fn lack_of_room_fails_unless_allowed() {
    let sample = Sample::new();
    let case = sample.case("few-inodes", "-b 4096 -N 320");
    check(&[Case { writes: Writes::AsSpaceAllows, ..case.clone() }]);
    assert_mentions(&panic_message(|| check(&[case])), &["few-inodes", "No space left"]);
}

#[test]
fn an_external_journal_is_used() {
    const UUID: &str = "0b5e55ed-0000-4000-8000-000000000001";
    let sample = Sample::new();
    let journal = sample.path("journal");
    let options = ["-q", "-O", "journal_dev", "-b", "4096", "-U", UUID];
    run(tool("mke2fs").args(options).arg(&journal).arg("8M"));
    // mke2fs attaches only block devices, so both superblocks are edited instead.
    let case = sample.case("external", "-b 4096 -O ^has_journal");
    debugfs(&case.image, &format!("feature has_journal\nssv journal_uuid {UUID}\n"));
    let mut bytes = fs::read(&journal).unwrap();
    let journal_superblock = &mut bytes[4096..];
    journal_superblock[0x40..0x44].copy_from_slice(&1_u32.to_be_bytes()); // s_nr_users
    journal_superblock[0x100..0x110].copy_from_slice(&fs::read(&case.image).unwrap()[0x468..0x478]);
    fs::write(&journal, bytes).unwrap();

    let case = Case { journal: Some(journal), ..case };
    check(&[Case { kernel: Kernel::Qemu, ..case.clone() }, case]);
}

#[test]
fn a_question_fails_fsck_even_with_exit_status_0() {
    let sample = Sample::new();
    let image = sample.image("image", "");
    fsck(&image);
    debugfs(&image, "ssv free_blocks_count 7");
    assert_mentions(&panic_message(|| fsck(&image)), &["exit status: 0", "Free blocks count"]);
}

#[test]
fn the_superblock_is_parsed() {
    let sample = Sample::new();
    let superblock = Superblock::of(&sample.image("image", "-b 4096 -L a:label"));
    assert_eq!(superblock.field("Filesystem volume name"), "a:label");
    assert_eq!(superblock.number("Block count"), 4096);
    assert_eq!(superblock.number("Filesystem magic number"), 0xEF53);
    assert!(superblock.features().contains("extent"));
}
