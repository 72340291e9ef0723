//! dm-verity hash trees that veritysetup made, and what else vouches for a filesystem.

use super::run;

/// `seal ARGUMENT...` is `veritysetup format` with a fixed salt and UUID.
const HELPERS: &str = "seal() { veritysetup format --salt 0102 --uuid 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90 \\
    --root-hash-file root \"$@\" > /dev/null; }";

#[test]
fn an_appended_tree_stays_or_is_made_anew_with_its_parameters() {
    let cases = [
        "",
        "--hash sha1",
        "--hash sha224 --format 0",
        "--hash sha1 --format 0",
        "--hash sha384",
        "--hash sha512 --data-block-size 1024 --hash-block-size 512",
        "--data-block-size 512 --hash-block-size 2048",
    ];
    let cases = cases.map(|flags| {
        let script = format!(
            "fs a 4M; ext4img edit a -q; seal {flags} --hash-offset 4194304 a a; cp a before
            edit; warned; cmp a before; same $(key root_hash) $(cat root)
            for change in '--add new' '--size 6M'; do
                edit $change; warned; offset=$(key hash_offset); head -c $offset a > theirs
                seal {flags} --hash-offset $offset theirs theirs; cmp a theirs; same $(key root_hash) $(cat root)
            done
            same $offset $(bytes 6M); ext4img verify a --root-hash $(cat root)"
        );
        (flags, script)
    });
    run(HELPERS, &cases);
}

#[test]
fn a_tree_keeps_its_place() {
    let cases = [
        (
            "after a gap",
            "fs a 4M; seal --hash-offset 5243392 a a; echo gap | put a 4500K; cp a before
            valid() { same $(key hash_offset) $1; veritysetup verify --hash-offset $1 a a $(key root_hash); }
            edit --add new; warned; valid 5243392; cmp -i 4M -n 1M a before
            edit --size 3M; warned dropped_tail; valid 5243392
            edit --size 8M; warned moved_hash_tree; valid 8388608",
        ),
        (
            "covering more than the filesystem, in a partition",
            "disk dos 10M 1M,8M 9M,1M; fs a 4M 1M; echo tail | put a 7M; part 1 > data
            seal data tree; put a 9M < tree; edit --add new; warned; same $(key data_blocks) 2048
            part 1 > data; seal data tree; cmp -n $(length tree) -i 9M:0 a tree; grep -q tail data",
        ),
        (
            "in a file",
            "fs a 4M; seal --hash sha512 a tree; edit --add new --dm-verity-file tree; warned
            seal --hash sha512 a theirs; cmp tree theirs",
        ),
        (
            "of a hash function that is not known",
            "fs a 4M; ext4img edit a -q; seal --hash ripemd160 --hash-offset 4194304 a a; cp a before
            edit; warned; cmp a before; edit --add new; warned changed_hash_tree
            veritysetup verify --hash-offset 4194304 a a $(key root_hash)",
        ),
    ];
    run(HELPERS, &cases);
}

#[test]
fn fec_data_is_made_anew() {
    let mut cases = Vec::new();
    for (name, fec) in [
        ("after the tree", "--fec-device tree --fec-offset 65536"),
        ("of 24 roots", "--fec-device tree --fec-offset 131072 --fec-roots 24"),
        ("in a partition", "--fec-device fec --fec-roots 7"),
        ("of small blocks", "--fec-device fec --data-block-size 1024 --hash-block-size 1024"),
    ] {
        let script = format!(
            "disk dos 8M 1M,4M 5M,1M 6M,1M; fs a 4M 1M
            sealed() {{ part 1 > data; rm -f tree fec; truncate -s 1M tree fec; seal {fec} data tree; cat tree fec; }}
            sealed | put a 5M; edit --add new; warned; sealed | cmp -n 2M -i 0:5M - a
            edit --size 3M; warned stale_fec"
        );
        cases.push((name, script));
    }
    cases.push((
        "appended, through a pipe",
        "fs a 4M; truncate -s 5M a; flags='--data-blocks 1024 --hash-offset 4194304 --fec-offset 4259840'
        seal $flags --fec-device a a a; ext4img edit a --add new --strict -o - | tee ours > theirs
        seal $flags --fec-device theirs theirs theirs; cmp ours theirs"
            .into(),
    ));
    run(HELPERS, &cases);
}

#[test]
fn a_discoverable_pair_changes_its_uuids_only_with_its_blocks() {
    let cases = [("whole", "0"), ("cut after the pair", "1M"), ("cut inside it", "1028K")];
    let cases = cases.map(|(name, cut)| {
        let script = format!(
            "ext4img build d -qo a --gpt root-arm64 --dm-verity --size 12M; truncate -s -{cut} a; cp a before
            for flags in '' --dm-verity; do edit $flags; warned; cmp a before; done
            for change in '--add new --offset 1M' '--size min'; do
                edit $change; warned changed_partition_uuids; grep -q roothash= json; same $(length a) $(length before)
                cp a whole; truncate -s 12M whole; part 1 whole > data; part 2 whole > tree
                same $(partx -go UUID whole | tr -d -- '-\\n') $(key root_hash); veritysetup verify data tree $(key root_hash)
            done"
        );
        (name, script)
    });
    run(HELPERS, &cases);
}

#[test]
fn what_cannot_be_made_anew_stays_and_is_named() {
    let stays = |from: &str, kind: &str, words: &str| {
        format!(
            "cp a before; edit; warned; cmp a before
            edit --add new; warned {kind}; grep -q -- '{words}' json; cmp -i {from} a before"
        )
    };
    let bare = "fs a 4M; ext4img edit a -q";
    let disk = "disk gpt 8M 1M,4M 5M,1M; fs a 4M 1M; ext4img edit a -q; part 1 > data";
    let mut cases = Vec::from_iter(
        ["", "--hash sha1 --format 0", "--hash sha512 --data-block-size 1024"].map(|flags| {
            let stays = stays("5M", "stale_hash_tree", "in partition 2 has no superblock");
            (
                flags,
                format!("{disk}; seal --no-superblock {flags} data tree; put a 5M < tree; {stays}"),
            )
        }),
    );
    cases.extend([
        (
            "appended with no superblock",
            format!(
                "{bare}; seal --no-superblock --hash-offset 4194304 a a; {}",
                stays("4M", "stale_hash_tree", "--no-superblock")
            ),
        ),
        (
            "noise is no tree",
            format!("{disk}; head -c 1M /dev/urandom | put a 5M; {}", stays("5M", "", "")),
        ),
        (
            "other data after a tree",
            format!(
                "{disk}; seal data tree; put a 5M < tree; seq 999 | put a 5184K; {}",
                stays("5184K", "stale_fec", "FEC")
            ),
        ),
        (
            "AVB",
            format!(
                "{bare}; seal --no-superblock --hash-offset 4194304 a a; truncate -s 5M a
                printf AVBf | put a $((5 * 1048576 - 64)); {}
                edit --size 6M; warned stale_avb; grep -q 'is erased' json",
                stays("4M", "stale_avb", "AVB")
            ),
        ),
    ]);
    run(HELPERS, &cases);
}

#[test]
fn the_tree_of_an_earlier_filesystem_is_not_shown_as_this_ones() {
    let script = "flags='-U 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90'
        ext4img build d -qo a --gpt root-arm64 --dm-verity --size 12M $flags
        ext4img inspect a > shown; grep -q 'Root hash' shown; sed -i 1s/1/2/ d/numbers
        ext4img build d -o a --partition 1 $flags --json > json; warned stale_hash_tree
        ext4img inspect a > shown 2> said; grep -q 'does not match' said; grep 'Root hash' shown && false
        cp a before; edit; warned stale_hash_tree; cmp a before; same $(key root_hash) null";
    run(HELPERS, &[("build --partition", script)]);
}
