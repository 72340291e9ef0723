//! Follows the advice of each error and warning about a disk, and sees it work.

use super::run;

/// `refused WORDS ARGUMENT...` is an edit that must fail with those words. `advice PATTERN` prints a
/// part of what was last said.
const HELPERS: &str = r#"
refused() { if ext4img edit --no-sync "${@:2}" 2> said; then return 1; fi; grep -qF -- "$1" said || same "$(cat said)" "$1"; }
advice() { grep -Po -- "$1" said; }
added() { ext4img cat "${@:-a}" /large | cmp - large; }
"#;

#[test]
fn the_advice_of_an_error_works() {
    let mut cases = Vec::new();
    for (name, make) in [
        ("bare", "fs a 4M"),
        ("last", "disk gpt 6M 1M,4M; fs a 4M 1M"),
        ("not the last", "disk dos 12M 1M,9M 10M,1M; fs a 4M 1M"),
        ("an appended tree", "disk dos 12M 1M,9M 10M,1M; fs a 4M 1M; edit --dm-verity"),
        ("cut", "disk gpt 12M 1M,4M; fs a 4M 1M; truncate -s 5M a"),
        ("a damaged GPT", "disk gpt 12M 1M,9M; fs a 4M 1M; echo x | put a 1024"),
    ] {
        let script = format!(
            "{make}; refused ', min or auto' a --add large; cp a before
            for size in $(advice 'size \\K\\d+') min auto; do cp before a; edit --add large --size $size; added; done"
        );
        cases.push((name, script));
    }
    let others = [
        (
            "the journal",
            "mke2fs -qt ext4 -b 4096 a 9M > /dev/null; refused 'with -O ^has_journal' a --add large
            edit --add large -O ^has_journal; added",
        ),
        (
            "no room",
            "disk dos 20M 1M,6M 15M,1M; fs a 6M 1M; head -c 2M large > other; edit --add other
            refused 'remove something, or make the partition larger' a --add large
            edit --add large --remove /other -o smaller; added smaller
            echo ,12M | sfdisk -q --no-reread --no-tell-kernel -N 1 a
            refused ', min or auto' a --add large; edit --add large --size auto; added; sound 1",
        ),
        (
            "past the room of a partition, and of a tree",
            "disk dos 12M 1M,9M 10M,1M; fs a 4M 1M; cp a before
            for flags in '' --dm-verity; do
                cp before a; refused 'not the last' a --size 20M $flags
                edit --size $(advice 'use --size \\K\\d+') $flags; sound 1; cmp -i 10M a before
            done
            ext4img build d -qo a --force --gpt root-arm64 --dm-verity --size 12M
            refused 'cannot be resized' a --size 20M; edit --size $(advice 'use --size \\K\\d+')",
        ),
        (
            "past other bytes",
            "fs a 4M; echo tail >> a; refused 'other bytes follow it' a --offset 0 --size 8M
            edit --offset 0 --size $(advice 'use --size \\K\\d+')
            refused 'remove something' a --offset 0 --add large; advice partition && false; true",
        ),
        (
            "a partition that is shorter than its filesystem",
            "disk dos 12M 1M,4M 5M,1M; fs a 9M 1M; refused 'cannot grow past 4 MiB' a --add large
            sfdisk -q --no-reread --no-tell-kernel --delete a 2; echo ,9M | sfdisk -q --no-reread --no-tell-kernel -N 1 a
            edit --add large; added; sound 1",
        ),
        (
            "two filesystems",
            "disk dos 10M 1M,4M 5M,4M; fs a 4M 1M; fs a 4M 5M; refused 'with --partition' a; edit --partition 2",
        ),
        (
            "compressed",
            "fs a 4M; gzip -1 a; refused 'give another output' a.gz; ext4img edit a.gz -o a; e2fsck -fn a",
        ),
        (
            "a virtual disk",
            "fs raw 4M; qemu-img convert -O vmdk raw FILE; refused 'convert it' FILE
            $(advice '`\\K[^`]+(?=`)'); ext4img edit disk.img",
        ),
        (
            "another disk as the output",
            "disk dos 4M 1M,1M; mv a other; fs a 4M; refused '--force to overwrite' a -o other; edit -o other --force",
        ),
        (
            "a file for a tree that has a partition",
            "ext4img build d -qo a --gpt root-arm64 --dm-verity
            refused 'leave out --dm-verity-file' a --dm-verity-file tree; edit",
        ),
        (
            "a block map of a virtual disk",
            "ext4img build d -qo a --format android-sparse; refused 'raw, since a block map' a --bmap map
            edit --bmap map --format raw; bmaptool -q copy --bmap map a copy; e2fsck -fn copy",
        ),
        (
            "flags that need a source",
            "fs a 4M; refused '--remove takes' a --exclude numbers; edit --remove numbers
            refused 'a --manifest changes' a --owner 7:7
            printf '[[entry]]\\npath = \"/\"\\nuid = 7\\n' > rules.toml; edit --manifest rules.toml
            debugfs -R 'stat /' a | grep -E 'User: +7'",
        ),
        (
            "two outputs for one pipe",
            "fs a 4M; refused 'name a file for one of them' a -o - --json; edit -o file",
        ),
        (
            "too few inodes",
            "mkdir many; touch many/{1..99}; fs a 4M; refused 'use -N' a many -N 32
            edit many -o more $(advice 'use \\K-N \\d+'); edit many; e2fsck -fn more; e2fsck -fn a",
        ),
    ];
    cases.extend(others.map(|(name, script)| (name, script.into())));
    run(HELPERS, &cases);
}

#[test]
fn the_advice_of_a_warning_works() {
    let cases = [
        (
            "FEC after an appended tree",
            "fs a 4M; truncate -s 5M a
            veritysetup format --hash-offset 4194304 --data-blocks 1024 --fec-device a --fec-offset 4259840 a a
            edit --size 6M 2> said; warned stale_fec
            $(advice '`\\K[^`]+(?=`)' | sed 's/DATA\\|HASH/a/g') --root-hash-file root; same $(cat root) $(key root_hash)
            veritysetup verify a a $(cat root) --fec-device a $(advice '--(fec|hash)-offset \\d+')
            edit --add new; warned",
        ),
        (
            "FEC in a partition",
            "disk dos 8M 1M,4M 5M,1M 6M,1M; fs a 4M 1M; part 1 > DATA; truncate -s 1M HASH FEC
            veritysetup format DATA HASH --fec-device FEC --fec-roots 3; cat HASH FEC | put a 5M
            edit --size 3M 2> said; grep -q 'in partition 3' said; part 1 > DATA; part 2 > HASH
            $(advice '`\\K[^`]+(?=`)'); part 2 | cmp - HASH; put a 6M < FEC; edit --add new; warned
            part 1 > DATA; part 2 > HASH; part 3 > FEC
            veritysetup verify DATA HASH $(key root_hash) --fec-device FEC --fec-roots 3",
        ),
        (
            "a tree that has moved",
            "fs a 4M; veritysetup format --hash-offset 5242880 a a; edit --size 8M 2> said
            veritysetup verify $(advice '--hash-offset \\d+') a a $(key root_hash)",
        ),
        (
            "a tree with no superblock",
            "fs a 4M; options='--no-superblock --salt 01 --hash-offset 4194304 --data-blocks 1024 --root-hash-file root a a'
            veritysetup format $options; edit --add new; warned stale_hash_tree
            veritysetup verify $options && false; veritysetup format $options; veritysetup verify $options",
        ),
        (
            "a build beside a discoverable tree",
            "ext4img build d -qo a --gpt root-arm64 --dm-verity --size 12M
            ext4img build -o a --partition 1 2> said; advice '`ext4img edit --dm-verity`'; edit --dm-verity
            part 1 > data; part 2 > tree; veritysetup verify data tree $(partx -go UUID a | tr -d -- '-\\n')",
        ),
        (
            "a build beside another tree",
            "disk dos 8M 1M,4M 5M,1M; fs a 4M 1M; seal() { part 1 > data; veritysetup format data tree; put a 5M < tree; }
            seal; ext4img build -o a --partition 1 -O ^has_journal 2> said; advice '`veritysetup format`'
            seal; ext4img inspect a > shown; grep -q 'Root hash' shown",
        ),
        (
            "blocks that are smaller than sectors",
            "truncate -s 12M a; printf 'g\\nn\\n1\\n256\\n+8M\\nw\\n' | fdisk -b 4096 a
            ext4img build d -o a --partition 1 -b 1024 2> said; grep -q 'no kernel will mount' said
            ext4img build d -o a --partition 1 $(advice 'use \\K-b \\d+') --strict
            edit -b 2048; warned smaller_than_sector; edit -b 4096; warned",
        ),
        (
            "a small VHD",
            "for gpt in '' '--gpt linux'; do
                ext4img build d -o a --format vhd $gpt 2> said; grep -q Azure said; size=$(advice 'use \\K--size \\w+')
                edit -L x; warned; ext4img build d -o a --format vhd $gpt $size --strict
                edit --size 10M; warned small_vhd; edit $size; warned
            done",
        ),
        (
            "the type var",
            "ext4img build d -o a --gpt var --json > json; warned unkeyed_var
            grep -q \"systemd-id128 machine-id -u -a $(partx -go TYPE a | tr -d -)\" json",
        ),
    ];
    run(HELPERS, &cases);
}
