//! `check_fat`.

use judge::{FatCase, Listing, check_fat, run, tool};

use crate::{assert_mentions, panic_message};

#[test]
fn volumes_of_mkfs_fat_pass_and_each_fault_is_reported() {
    let dir = tempfile::tempdir().unwrap();
    let script =
        "PATH=$PATH:/usr/sbin:/sbin; export TZ=UTC; mkdir -p src/d; echo text > 'src/d/A name'
        touch -d @1000000000 src/d/* src/d
        make() { image=$1; shift; mkfs.fat -C \"$@\" $image 8192; mcopy -sm -i $image src/d ::; }
        for image in sound extra directory; do make $image -F 12; done
        mcopy -i extra src/d/* ::more
        mdeltree -i directory ::d; mmd -i directory ::d; mcopy -m -i directory src/d/* ::d
        mkfs.fat -C -F 32 small 8192";
    run(tool("sh").args(["-ec", script]).current_dir(&dir));
    let case =
        |name| FatCase::new(name, dir.path().join(name), Listing::of(&dir.path().join("src")));
    let figures = check_fat(&[case("sound")])[0];
    assert_eq!(
        (figures.bits, figures.sectors, figures.clusters - figures.free_clusters),
        (12, 16_384, 2)
    );
    assert_mentions(
        &panic_message(|| check_fat(&["extra", "directory", "small"].map(case))),
        &[
            "/more: not expected",
            "the kernel reads something else:\n/d: mtime",
            "less than the required",
        ],
    );
}
