//! Writing, reading and editing VHDX files. qemu-img makes some, and judges all.

use crate::support::*;

const FUNCTIONS: &str = r#"check() { qemu-img check -q -f vhdx $1; qemu-img compare -q -f vhdx -F raw $1 $2; }
    b() { ext4img build d -q --no-sync "$@"; }; edit() { ext4img edit -q --no-sync "$@"; }
    mkdir d; seq 900000 >d/numbers; seq 70000 >new; set -x
"#;

#[test]
fn a_build_stores_only_the_blocks_that_it_uses() {
    // Past 4 GiB, the table has entries for bitmaps among those for blocks.
    let script = "for options in '' '--gpt root-arm --dm-verity' '--size 9G --gpt linux'; do
            b $options -o raw; b $options --format vhdx -o a.vhdx; check a.vhdx raw; ext4img verify a.vhdx d
            b $options --format vhdx -o - --threads 1 | cmp - a.vhdx; [ $(wc -c <a.vhdx) -lt 40000000 ]
        done
        qemu-io -c 'write -q -P 7 8G 3M' a.vhdx; qemu-io -f raw -c 'write -q -P 7 8G 3M' raw; check a.vhdx raw
        b --size 3T --format vhdx -o large; qemu-img check -q large; ext4img cat large numbers | cmp - d/numbers";
    Lab::new().sh(&[FUNCTIONS, script].concat()).ok();
}

#[test]
fn an_edit_of_any_vhdx_gives_the_disk_that_an_edit_of_the_raw_one_does() {
    sweep(seeds(0..6), |&seed| {
        let rng = &mut Rng(seed);
        let (size, kind) = rng.pick(&[("20M", "fixed"), ("20481k", "dynamic"), ("5G", "dynamic")]);
        let (block, zero) = (rng.pick(&[1, 2, 32]), rng.pick(&["on", "off"]));
        let change =
            rng.pick(&["", "--add new", "--add new --size 6G", "--remove numbers --size min"]);
        let change = if kind == "fixed" { change.replace("6G", "40M") } else { change.into() };
        let script = format!(
            "mke2fs -qF -t ext4 -d d raw {size}
            qemu-img convert -O vhdx -o subformat={kind},block_size={block}M,block_state_zero={zero} raw a
            ext4img diff a raw; zstd -q a; ext4img cat a.zst numbers | cmp - d/numbers
            edit raw {change}; edit a -o b {change}; check b raw; qemu-img info b | grep 'cluster_size: {}'
            id() {{ od -An -tx1 -j $(($(grep -abom1 metadata $1 | cut -d: -f1) + 65552)) -N 16 $1; }}
            [ \"$(id a)\" = \"$(id b)\" ]",
            block << 20
        );
        Lab::new().sh(&[FUNCTIONS, &script].concat()).ok();
        Vec::new()
    });
}

/// Changes both headers, or both region tables, and mends their checksums.
fn change_both(file: &mut [u8], (first, len): (usize, usize), change: impl Fn(&mut [u8])) {
    for copy in file[first..].chunks_mut(64 << 10).take(2).map(|it| &mut it[..len]) {
        change(copy);
        copy[4..8].fill(0);
        let sum = crc32c::crc32c(copy);
        copy[4..8].copy_from_slice(&sum.to_le_bytes());
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_a_remedy_that_works() {
    const HEADERS: (usize, usize) = (64 << 10, 4096);
    let lab = Lab::new();
    let script = "b --size 64M --format vhdx -o a; qemu-io -c 'write -q 60M 4k' a";
    lab.sh(&[FUNCTIONS, script].concat()).ok();
    let sound = std::fs::read(lab.path("a")).unwrap();
    let changed = |change: &dyn Fn(&mut Vec<u8>)| {
        let mut file = sound.clone();
        change(&mut file);
        lab.write("b", file);
        lab.ext4img("cat b numbers")
    };
    // A log counts only if it has an entry with the header's GUID. QEMU has left one.
    changed(&|file| change_both(file, HEADERS, |it| it[48] = 1)).ok();
    changed(&|file| file[HEADERS.0..][..9].fill(0)).ok();
    let guid = &sound[(1 << 20) + 32..][..16];
    changed(&|file| change_both(file, HEADERS, |it| it[48..64].copy_from_slice(guid)))
        .fails(1, &["log", "qemu-img check -r all"]);
    lab.sh("qemu-img check -q -r all b; ext4img verify b d").ok();

    let (parameters, table) = ((2 << 20) + (64 << 10), 3 << 20);
    changed(&|file| file[parameters + 4] = 2).fails(1, &["differencing"]);
    changed(&|file| file[parameters] = 1).fails(1, &["metadata is damaged"]);
    changed(&|file| file.copy_within(table..table + 8, table + 8)).fails(1, &["table is damaged"]);
    changed(&|file| file.truncate(6 << 20)).fails(1, &["cut short"]);
    changed(&|file| change_both(file, (192 << 10, 64 << 10), |it| it[9] = 9))
        .fails(1, &["region table is damaged"]);
}
