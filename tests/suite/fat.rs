//! FAT volumes that the command writes, judged by fsck.fat, mtools, blkid and a kernel's vfat.

use crate::support::*;
use judge::{FatCase, FatFigures, Listing, check_fat};
use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

/// A lab with a directory `src`, which a script has filled.
fn lab_with(script: &str) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!("mkdir src; cd src; {script}")).ok();
    lab
}

/// Builds a bare volume of `src`, and gives its case.
#[track_caller]
fn build(lab: &mut Lab, flags: &str) -> FatCase {
    let image = lab.new_image();
    lab.ext4img(&format!("build src --no-sync --strict {flags} -o {}", image.display())).ok();
    FatCase::new(flags, image, Listing::of(&lab.path("src")))
}

/// As [`build`], in the one partition of a disk. `keys` are those of the partition.
#[track_caller]
fn build_on_disk(lab: &mut Lab, sector_size: u64, keys: &str) -> FatCase {
    let disk = format!("[disk]\nsector_size = {sector_size}\n");
    lab.write("disk.toml", format!("{disk}[[partition]]\nname = 'v'\nmount = '/'\n{keys}"));
    let case = build(lab, "--manifest disk.toml");
    let list =
        format!("fdisk -b {sector_size} -l -o Start,Sectors {} | tail -1", case.image.display());
    let said = lab.sh(&list).ok().stdout;
    let bytes =
        Vec::from_iter(said.split_whitespace().map(|n| n.parse::<u64>().unwrap() * sector_size));
    let name = format!("sectors of {sector_size}, {keys}");
    FatCase { name, range: Some(bytes[0]..bytes[0] + bytes[1]), ..case }
}

fn unmounted(case: FatCase) -> FatCase {
    FatCase { is_mounted: false, ..case }
}

#[track_caller]
fn check(case: FatCase) -> FatFigures {
    check_fat(&[case])[0]
}

const AWKWARD: &str = r#"
mkdir -p EFI/BOOT overlays 'a dir/deeper/deepest' empty full
for name in MLO config.txt BOOTX64.efi Image README.TXT a.dtb a.dtbo a.dtbo2 .hidden ..two ' lead' \
    'a b.tar.gz' 'a+b,c;d=[e]' 'long name first' longna~1 LONGNA~3 thirteen-char fourteen-chars \
    å.txt σ Ж ß ss ı i 日本語 $(printf 'n%.0s' {1..255}) "~!#\$%&'().-@^"; do
    echo "$name" > "./$name"; echo "$name" > "overlays/$name"
done
for len in 0 1 511 512 513 4096 4097 70000; do head -c $len /dev/urandom > EFI/BOOT/$len; done
for n in $(seq 14); do echo $n > full/F$n; done
truncate -s 200K holes; echo middle >> holes; truncate -s 500K holes; truncate -s 100K zeros
ln config.txt 'a dir/linked'; chmod 400 MLO
touch -d @0 Image; touch -d @1000000001.9 a.dtb empty; touch -d '2099-12-31 23:59:59 UTC' a.dtbo
touch -d '2000-02-29 UTC' .hidden
"#;

#[test]
fn every_width_holds_awkward_names_sizes_and_times() {
    let mut lab = lab_with(AWKWARD);
    for (flags, bits) in [
        ("--fs-type fat12 --size 1440K -L EFI", 12),
        ("--fs-type fat --size min", 12),
        ("--fs-type fat16 -L 'elevenchars'", 16),
        ("--fs-type fat16 --size 3G", 16),
        ("--fs-type fat32 -L EFI", 32),
        ("--fs-type fat --size 40G", 32),
    ] {
        assert_eq!(check(build(&mut lab, flags)).bits, bits, "{flags}");
    }
    let figures = check(build_on_disk(&mut lab, 4096, "type = 'esp'"));
    assert_eq!((figures.bits, figures.sector_size, figures.hidden_sectors), (32, 4096, 256));

    let mut lab = lab_with("echo a > 😀.txt; echo b > 😁.txt; echo c > 𐐀; echo d > 𐐨");
    check(build(&mut lab, "--fs-type fat"));
    let mut lab = lab_with("");
    for fs_type in ["fat12", "fat16", "fat32"] {
        check(build(&mut lab, &format!("--fs-type {fs_type} --size min")));
    }
}

#[test]
fn blkid_finds_the_label_in_both_places_and_the_serial_that_is_printed() {
    let lab = lab_with("echo 'instance-id: a' > meta-data; echo '#cloud-config' > user-data");
    for (flags, expected) in [
        ("fat12 -L CIDATA", &["LABEL=CIDATA\n", "LABEL_FATBOOT=CIDATA\n", "VERSION=FAT12"][..]),
        ("fat16 -L cidata -U 1234-abcd", &["LABEL=cidata\n", "UUID=1234-ABCD", "VERSION=FAT16"]),
        (
            "fat32 -L 'MY DISK'",
            &["LABEL=MY\\ DISK\n", "LABEL_FATBOOT=MY\\ DISK\n", "VERSION=FAT32"],
        ),
        ("fat", &["TYPE=vfat"]),
    ] {
        let printed = lab.ext4img(&format!("build src --fs-type {flags} -o v --json")).json();
        let found = lab.sh("blkid -p -o export v").ok().stdout;
        assert_mentions(&found, expected);
        assert_mentions(&found, &[&format!("UUID={}\n", printed["uuid"].as_str().unwrap())]);
        assert_eq!(
            (found.contains("LABEL"), found.contains("PTTYPE")),
            (flags.contains("-L"), false)
        );
    }
}

/// The count of clusters decides the width, and drivers disagree near the two limits.
#[test]
fn sizes_across_each_boundary_keep_clear_of_it() {
    // A wide sweep takes every size, a sector apart.
    let step = if std::env::var_os("SEEDS").is_some() { 1 } else { 67 };
    let boundaries = [
        (512, 4100..4240, [12, 16]),
        (512, 66_000..66_680, [16, 32]),
        (4096, 4050..4190, [12, 16]),
        (4096, 65_520..65_790, [16, 32]),
    ];
    sweep(boundaries.into_iter(), |(sector, sizes, widths)| {
        let mut lab = lab_with("mkdir d; seq 9000 > d/numbers");
        let mut found = Vec::new();
        for sectors in sizes.clone().step_by(step) {
            // An ESP is FAT32 as soon as it can be.
            let keys = format!("type = 'esp'\nsize = {}\n", sectors * sector);
            let case = build_on_disk(&mut lab, *sector, &keys);
            let figures = check(unmounted(case.clone()));
            assert_eq!((figures.sector_size, figures.sectors), (*sector, sectors));
            let is_near = |limit: &u64| figures.clusters.abs_diff(*limit) < 16;
            assert!(![4085, 65_525].iter().any(is_near), "{figures:?}");
            if found.last() != Some(&figures.bits) {
                check(case.clone());
                found.push(figures.bits);
            }
            fs::remove_file(case.image).unwrap();
        }
        assert_eq!(found, widths);
        Vec::new()
    });
}

#[test]
fn sizes_are_exact() {
    let mut lab = lab_with("mkdir d; seq 300000 > d/numbers; seq 99 > few");
    for flags in ["--fs-type fat", "--fs-type fat12", "--fs-type fat32", "--fs-type fat --free 3M"]
    {
        let case = unmounted(build(&mut lab, &format!("{flags} --size min")));
        let least = case.image.metadata().unwrap().len();
        let figures = check(case.clone());
        let spare = figures.free_clusters * figures.cluster_size;
        assert!(flags.contains("32") || spare == if flags.contains("free") { 3 * MIB } else { 0 });
        let short = lab.ext4img(&format!("build src {flags} --size {} -o v", least - 512));
        short.fails(1, &["too small", &format!("--size {least}")]);
        let exact = build(&mut lab, &format!("{flags} --size {least}"));
        assert_eq!(sha256_of(&exact.image), sha256_of(&case.image));
    }
    let half = check(unmounted(build(&mut lab, "--fs-type fat --size min --free 50%")));
    assert_eq!(half.free_clusters * 2, half.clusters);
    let auto = check(unmounted(build(&mut lab, "--fs-type fat")));
    assert!((4 * MIB..5 * MIB).contains(&(auto.free_clusters * auto.cluster_size)), "{auto:?}");
    let chosen = check(unmounted(build(&mut lab, "--fs-type fat --size 64M --cluster-size 64K")));
    assert_eq!((chosen.bits, chosen.cluster_size), (12, 64 * KIB));
}

#[test]
fn large_directories_and_a_full_root() {
    let mut lab = lab_with("touch F{1..511}");
    // With the label, the usual root of 512 entries has no end marker.
    check(build(&mut lab, "--fs-type fat16 -L FULL"));
    lab.sh("touch src/F512").ok();
    check(build(&mut lab, "--fs-type fat16 -L GROWN"));

    let mut lab = lab_with("touch 'a similar name '{1..3000}.json");
    check(unmounted(build(&mut lab, "--fs-type fat12")));

    // A name of 255 characters takes 21 entries, and `.` and `..` take one each.
    let lab = Lab::new();
    let long_names = "for n in range(3120): file(f'd/{n:0255}', '')";
    write_tar(&lab, "full.tar", &format!("{long_names}\nfor n in range(14): file(f'd/{{n}}', '')"));
    write_tar(&lab, "more.tar", "file('d/more', '')");
    write_tar(&lab, "root.tar", &long_names.replace("d/", ""));
    lab.sh("ext4img build full.tar --fs-type fat -o v; fsck.fat -n v
        test $(mdir -b -i v ::d | wc -l) = 3134
        ext4img build root.tar --fs-type fat -o v; fsck.fat -n v; blkid -p v | grep FAT32")
        .ok();
    lab.ext4img("plan full.tar more.tar --fs-type fat").fails(1, &["/d: ", "65537", "split it"]);
    lab.ext4img("plan root.tar --fs-type fat16").fails(1, &["/: ", "65520", "FAT32"]);
}

#[test]
fn what_fat_cannot_hold_is_an_error_that_names_the_path() {
    let lab = Lab::new();
    for (members, parts) in [
        ("symlink('d/l', 'x')", &["/d/l: ", "symlink", "--exclude"][..]),
        ("add('null', type=tarfile.CHRTYPE)", &["/null: ", "character device"]),
        ("add('pipe', type=tarfile.FIFOTYPE)", &["/pipe: ", "named pipe"]),
        ("file('d/a:b', '')", &["/d/a:b: ", "`:`", "rename"]),
        (r"file('a\\b/c', '')", &[r"/a\b: ", r"`\`"]),
        (r"file('a\tb', '')", &[r"/a\tb: ", "U+0009"]),
        (r"file('caf\udce9', '')", &[r"/caf\xe9: ", "not UTF-8"]),
        ("file('end.', '')", &["/end.: ", "dot or a space"]),
        ("directory('end ')", &["/end : ", "dot or a space"]),
        ("file('n' * 256, '')", &["nnn: ", "256"]),
        ("file('d/Makefile', ''); file('d/makefile', '')", &["/d/Makefile", "/d/makefile", "case"]),
        (r"file('\xc9', ''); directory('\xe9')", &["/É", "/é", "case"]),
        ("add('late', mtime=4354819200)", &["/late: ", "2107", "SOURCE_DATE_EPOCH"]),
    ] {
        write_tar(&lab, "a.tar", members);
        lab.ext4img("build a.tar --fs-type fat -o v").fails(1, parts);
    }
    lab.sh("mkdir src; truncate -s 4G src/big").ok();
    lab.ext4img("build src --fs-type fat -o v").fails(1, &["/big: ", "4294967296", "split it"]);
    lab.sh("truncate -s -1 src/big").ok();
    for (flags, status, parts) in [
        ("fat16", 1, &["at most", "FAT32"][..]),
        ("fat --size 3T", 1, &["at most", "ext4"]),
        ("fat --size 200G --cluster-size 512", 1, &["at most", "larger"]),
        ("fat --cluster-size 128K", 2, &["cluster-size", "64 KiB"]),
        ("fat --free 100%", 2, &["free", "95%"]),
        ("fat -L twelve-chars", 2, &["label", "11"]),
        ("fat -L a.b", 2, &["label", "ASCII"]),
        ("fat -L å", 2, &["label", "ASCII"]),
        ("fat -L 'NO NAME'", 2, &["label", "has none"]),
    ] {
        lab.ext4img(&format!("build src --fs-type {flags} -o v")).fails(status, parts);
    }
    assert!(!lab.path("v").exists());
    // The longest file and the latest time are stored, in one run of clusters.
    lab.sh("touch -d @4354819199 src/big; ext4img build src --fs-type fat -o v
        mdir -i v :: | grep -E '4294967295 2107-12-31 +23:59'
        test $(mshowfat -i v ::big | grep -o '<' | wc -l) = 1")
        .ok();
}

#[test]
fn only_what_a_user_may_miss_gets_a_warning() {
    let lab = Lab::new();
    for (members, expected) in [
        ("add('a', uid=5, mode=0o4700, mtime=0); add('b', mtime=1); link('c', 'a')", &[][..]),
        ("file('a', '', {'SCHILY.xattr.user.x': 'y'})", &["xattrs_in_fat"]),
        ("add('a', mtime=200000000)", &["time_before_fat"]),
    ] {
        write_tar(&lab, "a.tar", members);
        let planned = lab.ext4img("plan a.tar --fs-type fat --json").json();
        let warnings = planned["warnings"].as_array().unwrap();
        assert_eq!(
            Vec::from_iter(warnings.iter().map(|it| it["kind"].as_str().unwrap())),
            expected
        );
        assert!(warnings.iter().all(|warning| warning["path"] == "/a"));
    }
}

#[test]
fn the_bytes_depend_only_on_what_the_volume_stores() {
    let lab = lab_with(AWKWARD);
    lab.sh("build() { ext4img build --fs-type fat --no-sync \"$@\"; }; serial() { blkid -p -s UUID -o value $1; }
        build src -o a; TZ=Asia/Kathmandu RAYON_NUM_THREADS=1 build src -o b; cmp a b
        tar -C src --format=pax --owner=7 --mode=a+w -cf src.tar .; build src.tar -o - | cmp a -
        export SOURCE_DATE_EPOCH=700000000
        build src -o a; build src -U content -o c; mdir -i a ::MLO | grep -E '1992-03-07 +20:26'
        echo NLO > src/NLO; mv -f src/NLO src/MLO; build src -o b; build src -U content -o d
        test $(serial a) = $(serial b); test $(serial c) != $(serial d)
        mv src/MLO src/NLO; build src -o b; test $(serial a) != $(serial b)")
        .ok();
}

#[test]
fn a_volume_flashed_by_its_bmap_over_junk_is_sound() {
    let mut lab = lab_with(AWKWARD);
    for fs_type in ["fat12", "fat16", "fat32"] {
        let case = build(&mut lab, &format!("--fs-type {fs_type} --bmap v.bmap"));
        let (image, len) = (case.image.display(), case.image.metadata().unwrap().len());
        // bmaptool would empty a file before it wrote to it.
        lab.sh(&format!(
            "head -c {len} /dev/zero | tr '\\0' A > card
            grep -oP '<Range[^>]*> *\\K[0-9-]+' v.bmap | while IFS=- read first last; do
                dd if={image} of=card bs=4096 skip=$first seek=$first count=$((${{last:-$first}} - first + 1)) conv=notrunc
            done
            test $(tail -c 1 card) = A"
        ))
        .ok();
        check(FatCase { image: lab.path("card"), ..case });
    }
}

fn fill_at_random(directory: &Path, rng: &mut Rng, depth: u32) {
    const PARTS: [&str; 14] = [
        "a",
        "B",
        "boot",
        "VMLINUZ",
        "Image",
        ".",
        ".dtb",
        ".EFI",
        " ",
        "~1",
        "+",
        "é",
        "Ж",
        "longer-part",
    ];
    let mut taken = std::collections::HashSet::new();
    let most = rng.pick(&[3, 12, 40]);
    for _ in 0..rng.below(most) {
        let name: String = (0..=rng.below(5)).map(|_| rng.pick(&PARTS)).collect();
        if name.ends_with(['.', ' ']) || !taken.insert(name.to_uppercase()) {
            continue;
        }
        let path = directory.join(name);
        if depth < 3 && rng.one_in(6) {
            fs::create_dir(&path).unwrap();
            fill_at_random(&path, rng, depth + 1);
        } else {
            let len =
                rng.pick(&[1, 512, 512, 4096, 32_768]) * rng.below(4usize) + rng.below(3usize);
            fs::write(&path, rng.bytes(len.saturating_sub(1))).unwrap();
        }
        let time = UNIX_EPOCH + Duration::from_secs(315_532_800 + rng.below(1u64 << 31));
        File::open(path).unwrap().set_modified(time).unwrap();
    }
}

#[test]
fn random_trees_read_back() {
    sweep(seeds(0..4), |&seed| {
        let (mut lab, rng) = (lab_with(""), &mut Rng(seed));
        fill_at_random(&lab.path("src"), rng, 0);
        let fs_type = rng.pick(&["fat", "fat", "fat12", "fat16", "fat32"]);
        let label = rng.pick(&["", "A", "BOOT", "boot b"]);
        let case = if rng.one_in(3) {
            let table = format!("[partition.filesystem]\nfs_type = '{fs_type}'\nlabel = '{label}'");
            build_on_disk(&mut lab, 4096, &format!("type = 'linux'\n{table}"))
        } else {
            let exact = format!("--size {}", 40 * MIB + rng.below(200 * MIB));
            let size = rng.pick(&["", "--size min", "--size min --free 10%", &exact]);
            build(&mut lab, &format!("--fs-type {fs_type} -L '{label}' {size}"))
        };
        check(case);
        Vec::new()
    });
}
