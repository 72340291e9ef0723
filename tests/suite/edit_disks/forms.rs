//! Virtual disks, pipes and block maps.

use super::run;
use crate::support::*;
use std::ops::Range;

#[test]
fn a_vhd_keeps_its_identity() {
    let script = "disk gpt 12M 1M,4M 5M,4M; fs a 4M 1M; fs a 4M 5M; mv a raw
        qemu-img convert -O vpc -o subformat=fixed raw a; cp a before; gzip -k1 a
        edit --partition 1 --add new; warned; cmp -n 1M a before; cmp -i 5M a before
        ext4img edit a.gz --partition 1 --add new -o unzipped; cmp a unzipped
        edit --partition 2 --size 30M; warned; same $(($(length a) % 1048576)) 512
        cmp -n 16 -i $(($(length a) - 444)):$(($(length before) - 444)) a before
        qemu-img convert -f vpc a raw; same $(length raw) $(($(length a) - 512)); sound 2 raw";
    run("", &[("from qemu-img", script)]);
}

#[test]
fn a_disk_of_any_length_is_padded_for_its_format() {
    let mut cases = Vec::new();
    for (format, expand) in [
        ("qcow2", "qemu-img check -q out; qemu-img convert -f qcow2 out raw"),
        ("vhd", "qemu-img convert -f vpc out raw"),
        ("android-sparse", "simg2img out raw"),
    ] {
        let convert = format!("edit --partition 1 --format {format} -o out; {expand}");
        let gpt = "disk gpt 10M 1M,4M 5M,4M; fs a 4M 1M; ext4img edit a -q";
        let judged = "sound 1 raw; cmp -i 1M -n 8M a raw; same \"$(span 2 raw)\" \"$(span 2)\"";
        cases.extend([
            (format!("{format}: zeros"), format!("{gpt}; truncate -s +100 a; {convert}; {judged}")),
            (
                format!("{format}: a signature"),
                format!("{gpt}; echo signed >> a; {convert}; {judged}; cmp -i 10M -n 7 a raw"),
            ),
            (
                format!("{format}: bare"),
                format!(
                    "fs a 4M; echo signed >> a; edit --format {format} -o out; {expand}
                    e2fsck -fn raw; cmp -i 4M -n 7 a raw"
                ),
            ),
        ]);
    }
    run("", &cases);
}

#[test]
fn an_edit_goes_to_a_pipe_and_has_a_block_map() {
    let mut cases = Vec::new();
    for (name, make) in [
        ("bare", "fs a 8M"),
        ("disk", "disk gpt 12M 1M,8M 9M,1M; fs a 8M 1M; seq 9999 | put a 9M"),
        ("verity", "ext4img build d -qo a --gpt root-arm64 --dm-verity --size 12M"),
    ] {
        let script = format!(
            "{make}; cp a before; edit --add new -o file --bmap map; cmp a before
            ext4img edit a -q --add new -o - | cmp - file
            ext4img edit a -q --add new -o out --bmap - | cmp - map
            ext4img edit a -q --add new -o - --format qcow2 > q; qemu-img compare -q -F raw q file
            bmaptool -q copy --bmap map file copy; cmp file copy
            count() {{ grep -Po \"<$1>\\K\\d+\" map; }}; unmapped=$(($(count BlocksCount) - $(count MappedBlocksCount)))
            if [ {name} = verity ]; then same $unmapped 0; else test $unmapped -ge $(key free_blocks); fi"
        );
        cases.push((name, script));
    }
    run("", &cases);
}

/// The bytes of the "don't care" chunks of an Android sparse image.
fn dont_care(lab: &Lab, name: &str) -> Vec<Range<u64>> {
    let file = std::fs::read(lab.path(name)).unwrap();
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let (mut at, mut start, mut found) = (28, 0, Vec::new());
    for _ in 0..word(20) {
        let end = start + u64::from(word(at + 4)) * u64::from(word(12));
        found.extend((word(at) & 0xFFFF == 0xCAC3).then_some(start..end));
        (at, start) = (at + word(at + 8) as usize, end);
    }
    found
}

/// The image skips every block of zeros, even those of the journal, which are in use.
#[test]
fn dont_care_ranges_stay_unless_something_is_put_there() {
    let lab = Lab::new();
    lab.write(
        "dense.toml",
        "[[entry]]\npath = \"/zeros\"\ntype = \"file\"\nsize = \"1M\"\nallocation = \"dense\"\n",
    );
    lab.sh("truncate -s 16M raw; printf '1M,8M\\n9M,4M\\n' | sfdisk -q --no-tell-kernel --label gpt raw
        mke2fs -qt ext4 -b 4096 -E offset=1048576 raw 8M; echo other | dd of=raw bs=1M seek=10 conv=notrunc")
        .ok();
    let raw = std::fs::read(lab.path("raw")).unwrap();
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let mut sparse = words(&[0xED26_FF3A, 1, 28 | 12 << 16, 4096, 4096, 4096, 0]);
    for block in raw.chunks(4096) {
        sparse.extend(match block == [0; 4096] {
            true => words(&[0xCAC3, 1, 12]),
            false => [&words(&[0xCAC1, 1, 12 + 4096]), block].concat(),
        });
    }
    lab.write("a", sparse);
    lab.sh(
        "ext4img edit a -o same; ext4img edit a --manifest dense.toml -o more; simg2img more raw
        e2fsck -fn 'raw?offset=1048576'",
    )
    .ok();
    let blocks = |name| {
        let ranges = dont_care(&lab, name).into_iter();
        std::collections::BTreeSet::from_iter(ranges.flat_map(|it| it.start / 4096..it.end / 4096))
    };
    assert_eq!(blocks("a"), blocks("same"));
    let file = lab.sh("debugfs -R 'blocks /zeros' 'raw?offset=1048576'").ok().stdout;
    let file = file.split_whitespace().map(|block| block.parse::<u64>().unwrap() + 256).collect();
    assert_eq!(&blocks("a") - &blocks("more"), file);
    assert_eq!((file.len(), blocks("more").is_subset(&blocks("a"))), (256, true));
}
