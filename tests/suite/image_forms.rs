//! Images as they are shipped: cut, signed, wrapped in an archive, or split.

use crate::support::*;
use ext4img::BlockDevice;
use ext4img::read::Image;

/// A tree in `t`, and mke2fs's image of it in `a`, which has 8 MiB.
fn made() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir t; seq 99999 >t/f; mke2fs -q -t ext4 -b 4096 -O ^has_journal -d t a 8M").ok();
    lab
}

#[test]
fn an_image_may_lack_free_blocks_at_its_end() {
    let lab = made();
    let last = "$(debugfs -R 'blocks f' a | awk '{print $NF}')";
    // In the disk, other bytes follow the partition.
    let disk = |sectors: &str| {
        format!(
            "{{ head -c 1M /dev/zero; head -c $(({sectors} * 512)) a; seq 999999; }} >b
            echo 2048,$(({sectors})) | sfdisk -q b"
        )
    };
    for cut in [
        "head -c -4096 a >b",
        "head -c -1 a >b",
        &format!("head -c $(({last} * 4096 + 4096)) a >b"),
        "head -c -1M a | gzip >b",
        &disk("16000"),
    ] {
        lab.sh(&format!("{cut}; ext4img cat b f | cmp - t/f; ext4img inspect b")).ok();
        let image = Image::open_with(lab.path("b"), &Default::default()).unwrap();
        let mut bytes = vec![1; image.size().try_into().unwrap()];
        image.read_at(0, &mut bytes).unwrap();
        assert!(bytes == std::fs::read(lab.path("a")).unwrap(), "{cut}");
    }
    for cut in [format!("head -c $(({last} * 4096 + 4095)) a >b"), disk(&format!("{last} * 8"))] {
        lab.sh(&format!("{cut}; ext4img ls b")).fails(1, &["cut short at block"]);
    }
}
