//! Edits of FAT volumes that mkfs.fat and mtools made. mtools makes the same changes to a copy, and
//! fsck.fat judges the result.

use crate::support::*;

/// `facts IMAGE PATH` prints a file's attributes, time, short name and clusters. `same A B` fails unless
/// two volumes have the same files.
const FUNCTIONS: &str = r#"export MTOOLS_SKIP_CHECK=1 LC_ALL=C.UTF-8 TZ=UTC
    edit() { ext4img edit -q --no-sync "$@"; }
    facts() { mattrib -i $1 "::$2"; mdir -a -i $1 "::$2" | sed -n 5p; mshowfat -i $1 "::$2"; }
    same() { rm -rf x y; mkdir x y; mcopy -si $1 :: x; mcopy -si $2 :: y; diff -r x y; }
    sound() { fsck.fat -n $1 >said; [ $(wc -l <said) = 2 ] || { cat said; false; }; }
"#;

#[track_caller]
fn sh(lab: &Lab, script: &str) {
    lab.sh(&format!("{FUNCTIONS}set -x; {script}")).ok();
}

fn name(rng: &mut Rng, number: u32) -> String {
    let forms = ["f#", "F#.TXT", "Mixed#.Txt", "a rather long name of a file #.json", "é#.dtbo"];
    rng.pick(&forms).replace('#', &number.to_string())
}

#[test]
fn an_edit_does_what_mtools_does_and_leaves_the_rest_where_it_is() {
    sweep(seeds(0..9), |&seed| {
        let (lab, rng) = (Lab::new(), &mut Rng(seed));
        let shape = [
            "-F12 -C a 2000",
            "-F16 -s1 -f1 -C a 9000",
            "-F32 -s1 -C a 40000",
            "-F16 -S4096 -s1 -C a 30000",
        ];
        let mut script = format!(
            "mkfs.fat -n OLD {}; printf 'boot code' | dd of=a bs=1 seek=300 conv=notrunc
            [ $(od -An -j22 -N2 -tu2 a) != 0 ] || dd if=a of=a count=1 seek=6 conv=notrunc; mmd -i a ::d ::d/e ::gone",
            shape[usize::try_from(seed).unwrap() % shape.len()]
        );
        let (mut files, mut kept) = (Vec::new(), Vec::new());
        for number in 0..40 {
            let len = rng.pick(&[0, 1, 511, 512, 5000, 30_000]);
            lab.write(&format!("old{number}"), rng.bytes(len));
            let path = format!("{}/{}", rng.pick(&["", "/d", "/d/e", "/gone"]), name(rng, number));
            script += &format!("\nmcopy -i a old{number} '::{path}'");
            match rng.below(5u8) {
                0 => script += &format!("; mdel -i a '::{path}'"),
                1 => {
                    script += &format!("; mattrib -i a +h +s -a '::{path}'");
                    kept.extend((!path.starts_with("/gone")).then_some(path));
                }
                _ => files.extend((!path.starts_with("/gone")).then_some(path)),
            }
        }
        let (mut flags, mut by_hand) =
            ("--remove gone".to_owned(), "mdeltree -i b ::gone".to_owned());
        let mut add = |rng: &mut Rng, number: u32, path: &str, spelt: &str| {
            let len = rng.pick(&[0, 7, 4096, 20_000, 60_000]);
            lab.write(&format!("new{number}"), rng.bytes(len));
            flags += &format!(" --add 'new{number}:{spelt}'");
            by_hand += &format!("\nmcopy -oi b new{number} '::{path}'");
        };
        for (number, path) in (100..).zip(files.split_off(files.len() * 2 / 3)) {
            add(rng, number, &path, &path.to_ascii_uppercase());
        }
        for number in 200..200 + rng.below(30u32) {
            let path = format!("{}/{}", rng.pick(&["", "/d", "/New/Sub"]), name(rng, number));
            add(rng, number, &path, &path);
        }
        for path in files.split_off(files.len() / 2) {
            (flags, by_hand) = (
                flags + &format!(" --remove '{path}'"),
                by_hand + &format!("\nmdel -i b '::{path}'"),
            );
        }
        let paths = Vec::from_iter(kept.iter().chain(&files).map(|it| format!("'{it}'"))).join(" ");
        script += &format!(
            "\ncp a b; mmd -i b ::New ::New/Sub; {by_hand}; mkdir empty
            edit a -o c --add empty:/New/Sub {flags}; sound c; same b c; cmp -n 512 a c; ext4img verify c
            for path in {paths}; do [ \"$(facts a \"$path\")\" = \"$(facts c \"$path\")\" ]; done
            edit c -o again; cmp c again; edit a -o - --threads 1 --add empty:/New/Sub {flags} | cmp - c"
        );
        sh(&lab, &script);
        Vec::new()
    });
}

#[test]
fn a_kernel_mounts_an_edited_volume() {
    let lab = Lab::new();
    (0..300).for_each(|n| lab.write(&format!("t/many/a long name {n}"), n.to_string()));
    lab.write("t/Large", Rng(1).bytes(700_000));
    sh(&lab, "find t -exec touch -d @1700000000 {} +; for width in 12 16 32; do
        mkfs.fat -F$width -s1 -C $width $((width == 12 ? 2000 : width * 1100)); edit $width t; done");
    let expected = judge::Listing::of(&lab.path("t"));
    judge::check_fat(
        &["12", "16", "32"].map(|it| judge::FatCase::new(it, lab.path(it), expected.clone())),
    );
}

#[test]
fn what_is_dead_is_erased_and_a_replaced_file_keeps_its_entry() {
    let lab = Lab::new();
    sh(&lab, "mkfs.fat -F32 -s1 -C a 40000; echo secret1 >s1; echo secret2 >s2; seq 3000 >Config.txt; seq 9 >new
        mcopy -i a s1 ::SECRETNAME1; mcopy -i a s2 ::SECRET2; mcopy -i a Config.txt ::; mdel -i a ::SECRETNAME1
        mattrib -i a +h -a ::Config.txt; first=$(mshowfat -i a ::Config.txt | sed 's/-.*/>/')
        touch -d '2020-02-03 04:05:07' new; edit a --remove SECRET2 --add new:/config.TXT; sound a
        [ $(grep -aic 'ecret' a) = 0 ]; [ \"$(mshowfat -i a ::Config.txt)\" = \"$first\" ]
        facts a Config.txt | tr -d '\\n' | grep 'A   H .* 18 2020-02-03   4:05  Config.txt'
        edit a -L BOOT -U 1234-ABCD; sound a; [ $(blkid -po value -s LABEL -s UUID a | tr -d '\\n') = BOOT1234-ABCD ]
        edit a -L OTHER; sound a; mlabel -si a :: | grep OTHER; edit a -L ''; sound a; [ ! $(blkid -po value -s LABEL a) ]");
}

#[test]
fn what_a_volume_cannot_take_is_refused_and_changes_nothing() {
    let lab = Lab::new();
    sh(&lab, "mkfs.fat -F12 -r16 -s1 -C a 300; echo x >x; mcopy -i a x '::long name'; cp a before; ln -s x link
        head -c 400000 /dev/urandom >big; mkdir many twins; (cd many; touch $(seq 20)); touch twins/q twins/Q");
    for (arguments, status, part) in [
        ("--add big", 1, "more than are free"),
        ("many", 1, "22 entries, and the root"),
        ("twins", 1, "only in case"),
        ("--add x:/LONGNA~1", 1, "/long name"),
        ("--add x:/a*b", 1, "cannot hold `*`"),
        ("--size 1M", 2, "first source"),
        ("--free 1M", 2, "first source"),
        ("--fs-type ext", 2, "first source"),
        ("-O bigalloc", 2, "FAT has no option"),
        ("-U content", 2, "1234-ABCD"),
        ("--dm-verity", 2, "veritysetup"),
    ] {
        lab.ext4img(&format!("edit a {arguments}")).fails(status, &[part]);
    }
    // The figure in the error is exact, and the advice works.
    sh(&lab, "cmp a before; missing=$(! ext4img edit a --add big 2>&1 | sed 's/.*needs \\([0-9]*\\).*/\\1/')
        ext4img build a --add big --fs-type fat -qo larger; sound larger
        truncate -s $((400384 - missing)) big; edit a --add big; sound a; mdir -i a | grep ' 0 bytes free'");
}

/// A card as Raspberry Pi OS has it, in `pi`.
fn card() -> Lab {
    let lab = Lab::new();
    sh(
        &lab,
        r#"mkdir -p r/etc; echo old >r/etc/hostname; echo arm_64bit=1 >config.txt; : >ssh; truncate -s 60M pi
        printf 'label: dos\n4M,40M,c\n44M,,83\n' | sfdisk -q pi; seq 9999 | dd of=pi bs=1M seek=1 conv=notrunc
        mkfs.fat -F32 -s1 -n bootfs --offset 8192 pi 40960; mcopy -i pi@@4M config.txt ::
        mke2fs -qF -t ext4 -L rootfs -E offset=$((44 << 20)) -d r pi 16M"#,
    );
    lab.write(
        "both.toml",
        r#"
        [[partition]]
        name = "bootfs"
        entry = [{ path = "/ssh", type = "file", content = "" }]

        [[partition]]
        name = "2"
        filesystem = { size = "30M" }
        entry = [{ path = "/etc/hostname", type = "file", content = "pi\n" }]
    "#,
    );
    lab
}

#[test]
fn one_edit_of_both_partitions_equals_an_edit_of_each_in_any_format() {
    let lab = card();
    lab.write(
        "root.toml",
        "entry = [{ path = '/etc/hostname', type = 'file', content = \"pi\\n\" }]",
    );
    lab.write("boot.toml", "entry = [{ path = '/ssh', type = 'file', content = '' }]");
    sh(&lab, "edit pi -o one --partition 1 --manifest boot.toml; cmp -n 4M pi one; cmp -i 44M pi one
        edit one -o each --manifest root.toml --size 30M; edit pi -o both --manifest both.toml; cmp each both
        mdir -i both@@4M ::ssh; e2fsck -fn 'both?offset=46137344'; sfdisk -V both
        for format in qcow2 vhdx; do qemu-img convert -O $format pi v; edit v --manifest both.toml
            qemu-img check -q v; qemu-img compare -f $format -F raw v both; done
        edit pi --manifest both.toml --overlay -o thin; qemu-img compare -F raw thin both; [ $(wc -c <thin) -lt 2000000 ]
        xz -0k -T2 --block-size 3M pi; edit pi.xz --manifest both.toml --compress xz:0; xzcat pi.xz | cmp - both
        img2simg pi s; edit s --manifest both.toml; simg2img s back; cmp back both
        edit pi -o main --manifest both.toml --add ssh:/etc/ --bmap map; ext4img ls main /etc/ssh; bmaptool copy --bmap map main copy
        edit pi -o vhd --partition bootfs --manifest boot.toml --format vhd; qemu-img compare -f vpc -F raw vhd one");
    let report = lab.ext4img("edit pi --manifest both.toml --json").json();
    assert_eq!(report["partitions"][1]["size_bytes"], 30 << 20, "{report}");
}

#[test]
fn a_manifest_of_an_edit_names_partitions_and_lays_none_out() {
    let lab = card();
    for (text, part) in [
        ("name = 'boot'\nsources = 'r'", "labelled `bootfs`"),
        ("sources = 'r'", "`name`"),
        ("name = '2'\nsize = '1G'", "[partition.filesystem]"),
        ("name = '2'\nmount = '/'", "`sources`"),
        ("name = '1'\nfilesystem = { size = '50M' }", "first source"),
        (
            "name = '2'\nsources = 'r'\n[[partition]]\nname = 'rootfs'\nsources = 'r'",
            "join the two",
        ),
        ("name = '2'\nsources = 'r'\n[disk]", "`disk` is for a new disk"),
    ] {
        lab.write("m.toml", format!("[[partition]]\n{text}\n"));
        lab.ext4img("edit pi --manifest m.toml").fails(1, &["m.toml:", part]);
    }
}

#[test]
fn hash_trees_are_made_anew_or_named_in_a_warning() {
    let lab = card();
    let sealed = |name: &str, kind: &str| {
        format!(
            "[[partition]]\nname = '{name}'\ntype = '{kind}'\nsources = 'r'\ndm_verity = true\n"
        )
    };
    lab.write(
        "disk.toml",
        [sealed("esp", "esp"), sealed("a", "linux"), sealed("b", "linux")].concat(),
    );
    let add = |name| {
        format!("[[partition]]\nname = '{name}'\nentry = [{{ path = '/x', type = 'dir' }}]\n")
    };
    lab.write("ab.toml", add("a") + &add("b"));
    sh(&lab, "ext4img build --manifest disk.toml -qo d; edit d --partition esp -o same --strict; cmp d same
        ext4img edit d --manifest ab.toml 2>said; [ $(grep -c 'Root hash' said) = 2 ]
        for hash in $(sed -n 's/.*Root hash //p' said); do ext4img verify d --root-hash $hash; done
        ext4img edit d --partition esp --add ssh 2>&1 | grep 'veritysetup format'");
}
