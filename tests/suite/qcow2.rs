//! Reading and editing qcow2 files that qemu-img made, and overlays. qemu-img judges what is written.

use crate::support::*;

/// `check FILE RAW` has qemu-img check a file and compare it with a raw disk. `fact FILE KEY` prints a
/// line of its information, and `own FILE` how many bytes of data it has itself.
const FUNCTIONS: &str = r#"check() { qemu-img check -q $1; qemu-img compare -q -F raw $1 $2; }
    fact() { qemu-img info $1 | sed -n "s/^ *$2: //p"; }
    own() { qemu-img map --output json $1 | grep '"depth": 0.*"data": true' |
        sed 's/.*"length": \([0-9]*\).*/\1/' | awk '{ sum += $1 } END { print sum + 0 }'; }
    edit() { ext4img edit -q --no-sync "$@"; }
    poke() { printf "$3" | dd of=$1 bs=1 seek=$2 conv=notrunc status=none; }
    word() { od -An -tu8 --endian=big -j $2 -N 8 $1 | tr -d ' '; }
"#;

/// It has `raw`, a disk from sfdisk and mke2fs whose free blocks hold old data.
fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p d/etc out; seq 300000 >d/numbers; echo old >d/etc/name; seq 70000 >new; truncate -s 24M raw
        echo 'label: gpt
        1M,1M
        2M,20M' | sed 's/^ *//' | sfdisk -q raw; seq 400000 | dd of=raw bs=1M seek=16 conv=notrunc status=none")
        .ok();
    lab.write("d/noise", Rng(1).bytes(300_000));
    lab.sh("find d -exec touch -d @1700000000 {} +
        E2FSPROGS_FAKE_TIME=1700000000 mke2fs -qF -t ext4 -b 4096 -E nodiscard,offset=$((2 << 20)) -d d raw 20M").ok();
    lab
}

#[track_caller]
fn sh(lab: &Lab, script: &str) {
    lab.sh(&format!("{FUNCTIONS}set -x; {script}")).ok();
}

/// Options of `qemu-img create`.
fn shape(rng: &mut Rng) -> String {
    let bits = rng.pick(&[9, 10, 12, 14, 16, 16, 16, 17, 21]);
    let mut options = format!("cluster_size={}", 1 << bits);
    if rng.one_in(5) {
        return options + ",compat=0.10";
    }
    options.extend((bits >= 14 && rng.one_in(2)).then_some(",extended_l2=on"));
    options.extend(rng.one_in(3).then_some(",compression_type=zstd"));
    options + rng.pick(&["", "", ",refcount_bits=64", ",lazy_refcounts=on"])
}

/// Writes that a guest might make, to the first partition and to free blocks of the second.
fn writes(rng: &mut Rng) -> String {
    let write = |_| {
        let start = rng.pick(&[1 << 20, 19 << 20]) + 512 * rng.below(1500u64);
        let (how, len) = (rng.pick(&["-P 7", "-z", "-z -u"]), 512 * (1 + rng.below(500u64)));
        format!("-c 'write -q {how} {start} {len}' ")
    };
    (0..6).map(write).collect()
}

#[test]
fn an_edit_of_any_qcow2_gives_the_disk_that_an_edit_of_the_raw_one_does() {
    sweep(seeds(0..12), |&seed| {
        let (lab, rng) = (lab(), &mut Rng(seed));
        let mut script = match rng.below(4u8) {
            0 => format!("qemu-img convert -O qcow2 -o {} raw a.img", shape(rng)),
            1 => "qemu-img convert -O qcow2 -o preallocation=metadata raw a.img".into(),
            _ => format!("qemu-img convert -c -O qcow2 -o {} raw a.img", shape(rng)),
        };
        let (mut image, mut backing) = ("a.img", String::new());
        for upper in ["b.img", "c.img"].into_iter().take(rng.below(3)) {
            let (options, writes) = (shape(rng), writes(rng));
            script += &format!(
                "\nqemu-img create -qf qcow2 -o {options} -b {image} -F qcow2 {upper}
                qemu-io {writes} {upper}"
            );
            backing = format!("--backing {image} {backing}");
            image = upper;
        }
        let change = rng.pick(&[
            "",
            "--add new:/etc/name",
            "--remove numbers --add new",
            "--add new --size 40M",
            "--size min",
            "--dm-verity -L sealed",
        ]);
        let (compress, again) =
            (rng.pick(&["", "", "", "--compress gzip:1", "--compress zstd"]), "--size 50M");
        script += &format!("\nqemu-io {} {image}; qemu-img convert {image} flat
            ext4img diff {image} flat {backing}; ext4img cat {image} {backing} /noise | cmp - d/noise
            ext4img build {image} {backing} -qo built; ext4img verify built d
            edit flat -o expected {change}; edit expected -o grown {again}
            edit {image} {backing} -o out/new {compress} {change}; check out/new expected
            edit {image} {backing} -o - {compress} {change} --threads 1 >piped; check piped expected
            edit {image} {backing} -o out/thin --overlay {compress} {change}; check out/thin expected
            edit out/thin --backing {image} {backing} {again}; check out/thin grown
            edit {image} {backing} --format raw -o flattened {change}; cmp flattened expected
            for key in cluster_size 'extended l2' 'lazy refcounts'; do
                [ \"$(fact out/new \"$key\")\" = \"$(fact {image} \"$key\")\" ] || [ '{compress}' ]; done
            [ '{compress}' ] || [ $(fact out/new compat) = $(fact {image} compat) ]",
            writes(rng));
        sh(&lab, &script);
        Vec::new()
    });
}

#[test]
fn compressed_clusters_are_copied_and_seldom_inflated() {
    let lab = lab();
    // The damaged cluster is in the middle of a file, which nothing here has to read.
    sh(&lab, "qemu-img convert -c -O qcow2 raw a; edit a -o b --add new; edit raw -o expected --add new
        check b expected; [ $(wc -c <b) -lt $(($(wc -c <a) + 300000)) ]; qemu-img check b | grep '9.\\...% compressed\\|8.\\...% compressed'
        at=$((($(debugfs -R 'bmap numbers 200' 'raw?offset=2097152') * 4096 + 2097152) >> 16))
        table=$(($(word a $(word a 40)) & (1 << 56) - 1)); poke a $(($(word a $((table + 8 * at))) & (1 << 54) - 1)) '\\377\\377'
        ext4img cat a /noise | cmp - d/noise; edit a -o b --add new; ext4img cat b /new | cmp - new
        xz -0k b; ext4img cat b.xz /new | cmp - new; ext4img build - -qo c --exclude numbers <b.xz");
    lab.ext4img("cat b /numbers").fails(1, &["a compressed cluster is damaged"]);
}

#[test]
fn a_build_compresses_its_clusters_alike_on_any_number_of_threads() {
    let lab = lab();
    sh(&lab, "b() { ext4img build d -q --no-sync --gpt root-arm --dm-verity --size 5G \"$@\"; }; b -o plain
        for codec in gzip:zlib zstd:zstd; do
            b -o q --format qcow2 --compress ${codec%:*}; check q plain; [ $(fact q 'compression type') = ${codec#*:} ]
            b -o - --format qcow2 --compress ${codec%:*} --threads 1 | cmp - q; [ $(wc -c <q) -lt 5000000 ]
        done");
    lab.ext4img("build d -o q --format qcow2 --compress xz").fails(2, &["gzip or zstd"]);
}

#[test]
fn an_overlay_has_only_the_changes_and_names_its_base_from_where_it_is() {
    let lab = lab();
    sh(&lab, "edit raw -o base; cp base before; edit base --add new:/etc/ --overlay -o out/7.qcow2; cmp base before
        [ $(fact out/7.qcow2 'backing file format') = raw ]; fact out/7.qcow2 'backing file' | grep '^../base '
        [ $(wc -c <out/7.qcow2) -lt 1500000 ]; edit base --overlay -o none; [ $(own none) = 0 ]
        cp --sparse=never base before; mv before base; edit base --add new:/etc/ --overlay -o out/again; cmp out/again out/7.qcow2
        mkdir moved; mv base out moved; edit moved/base --add new:/etc/ -o expected; check moved/out/7.qcow2 expected
        ext4img extract moved/out/7.qcow2 --backing moved/base /etc -o etc; cmp etc/new new
        cp raw a:b; edit a:b --overlay -o colon; edit raw -o expected; check colon expected; xz -0k raw");
    for (command, status, part) in [
        ("edit raw --overlay -o raw", 2, "another output"),
        ("edit raw --overlay -o x --format vhd", 2, "no other format"),
        ("edit raw.xz --overlay -o x", 2, "raw or qcow2"),
        ("edit colon --backing a:b -o a:b --force", 2, "is an input"),
        ("extract colon --backing a:b -o a:b --tar --force", 2, ""),
    ] {
        lab.ext4img(command).fails(status, &[part]);
    }
}

#[test]
fn no_name_in_a_header_is_followed() {
    let lab = lab();
    sh(&lab, "qemu-img create -qf qcow2 -b $PWD/raw -F raw mid; qemu-img create -qf qcow2 -b mid -F qcow2 top
        qemu-img create -qf qcow2 -ub circle -F qcow2 c 24M; mv c circle; cp raw other
        # A guest has written a header into its raw disk, which has an overlay.
        cp raw guest; dd if=mid of=guest bs=440 count=1 conv=notrunc; qemu-img create -qf qcow2 -b guest -F raw over
        ext4img cat over --backing guest /etc/name; ext4img cat top --backing raw --backing mid /etc/name");
    let raw = lab.path("raw").display().to_string();
    for command in
        ["ls", "verify", "inspect", "edit", "plan", "plan --base", "extract -o x", "diff raw"]
    {
        lab.ext4img(&format!("{command} mid")).fails(1, &[&raw, "--backing"]);
    }
    for (arguments, name) in [
        ("mid --backing other", &*raw),
        ("top --backing raw", "`mid`"),
        ("top --backing mid", &raw),
        ("circle --backing circle", "`circle`"),
    ] {
        lab.ext4img(&format!("ls {arguments}")).fails(1, &[name, "--backing"]);
    }
}

#[test]
fn what_cannot_be_read_or_kept_is_refused_with_a_remedy_that_works() {
    let lab = lab();
    let secret = "--object secret,id=key,file=key";
    for (make, command, part, remedy) in [
        (
            &*format!(
                "echo -n x >key; qemu-img convert {secret} -O qcow2 -o encrypt.format=aes,encrypt.key-secret=key raw q"
            ),
            "ls",
            "encrypted",
            &*format!(
                "qemu-img convert {secret} --image-opts driver=qcow2,encrypt.key-secret=key,file.filename=q r; cmp r raw"
            ),
        ),
        (
            "qemu-img convert -O qcow2 -o data_file=data raw q",
            "ls",
            "external data",
            "qemu-img convert q r; cmp r raw",
        ),
        ("poke q 79 '\\2'", "ls", "corrupt", "qemu-img check -r all q; ext4img ls q"),
        ("poke q 79 '\\100'", "ls", "not known", ":"),
        ("poke q 23 '\\50'", "ls", "header is damaged", ":"),
        ("poke q 24 '\\177'", "ls", "L1 table is damaged", ":"),
        ("truncate -s 1M q", "extract -o x", "cut short", ":"),
        (
            "poke q $((($(word q $(word q 40)) & (1 << 56) - 1) + 8 * 32 + 6)) '\\2'",
            "ls --partition 2",
            "",
            ":",
        ),
        (
            "qemu-img snapshot -c first q",
            "edit",
            "internal snapshots",
            "edit q -o r --overlay; edit q --force; qemu-img check q",
        ),
        (
            "qemu-img bitmap --add q b",
            "edit -o r",
            "bitmaps",
            "edit q -o r --force; qemu-img check r",
        ),
    ] {
        sh(&lab, &format!("rm -f q r; qemu-img convert -O qcow2 raw q; {make}"));
        lab.ext4img(&format!("{command} q")).fails(1, &[part]);
        sh(&lab, remedy);
    }
}
