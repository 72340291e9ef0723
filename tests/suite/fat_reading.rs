//! Reading FAT volumes that mkfs.fat, mtools and a kernel have made, whole and damaged.

use crate::support::*;
use ext4img::read::OpenOptions;
use ext4img::{FatImage, Location, SourceOptions, Tree};
use judge::{Job, Kernel};
use std::os::unix::fs::FileExt;

/// `fill IMAGE` copies the directory `t` in, around the gaps that deleted files have left. `put FILE
/// TEXT DISTANCE BYTES` writes bytes at a distance from the first place that has a text.
const TOOLS: &str = r#"export TZ=UTC LC_ALL=C.UTF-8 MTOOLS_SKIP_CHECK=1
    fill() {
        for n in 1 2 3 4; do mcopy -i $1 t/EFI/BOOT/BOOTX64.EFI "::a gap with a long name $n"; done
        mdel -i $1 '::a gap*1' '::a gap*3'; mcopy -sm -i $1 t/* t/.hidden ::; mdel -i $1 '::a gap*'
    }
    put() {
        local at=$(LC_ALL=C grep -abo -m1 -F -- "$2" $1 | head -1 | cut -d: -f1)
        printf "$4" | dd of=$1 bs=1 seek=$((at + $3)) conv=notrunc status=none
    }
"#;

/// The arguments of mkfs.fat for each volume, with its size in KiB.
const VOLUMES: [(&str, &str); 5] = [
    ("fat12", "-F 12 -n Twelve fat12 1440"),
    ("fat16", "-F 16 -s 1 -f 1 fat16 4096"),
    ("fat32", "-F 32 -s 1 -n ESP fat32 34000"),
    ("wide", "-F 12 -S 4096 -s 2 wide 2048"),
    ("few", "-F 32 -s 1 few 600"),
];

fn lab_with_volumes() -> Lab {
    let lab = Lab::new();
    let volumes = VOLUMES.map(|(_, how)| format!("mkfs.fat -C {how} &> /dev/null"));
    // mtools goes by the count of clusters, so it cannot fill the last one.
    sh(
        &lab,
        &format!(
            "mkdir -p t/EFI/BOOT t/many t/empty; seq 1000 > t/EFI/BOOT/BOOTX64.EFI; seq 20000 > t/vmlinuz
            for n in $(seq 20); do echo $n > \"t/many/a name that takes three entries $n\"; done
            for name in a.dtbo lower.txt UPPER.txt Räksmörgås 名前 .hidden 'thirteen char'; do echo $name > \"t/$name\"; done
            touch t/nothing t/$(printf %0130d 0); find t -exec touch -d '2021-03-04 05:06:08' {{}} +
            {}; for image in fat12 fat16 fat32 wide; do fill $image; done",
            volumes.join("; ")
        ),
    )
    .ok();
    lab
}

fn sh(lab: &Lab, script: &str) -> Outcome {
    lab.sh(&format!("{TOOLS}{script}"))
}

#[test]
fn every_command_reads_what_mtools_wrote() {
    let lab = lab_with_volumes();
    for (image, _) in &VOLUMES[..4] {
        sh(
            &lab,
            &format!(
                "i={image}; rm -rf out; fsck.fat -n $i; ext4img verify $i t
                ext4img extract --strict $i -o out; diff -r t out; test $(stat -c %Y out/many) = 1614834368
                ext4img extract $i -o - | tar -x -C out; diff -r t out
                diff <(ext4img ls -R $i | LC_ALL=C sort) <(cd t; find . -mindepth 1 | cut -c2- | LC_ALL=C sort)
                ext4img cat $i /efi/Boot/../boot/bootx64.efi | cmp - t/EFI/BOOT/BOOTX64.EFI
                ext4img cat $i RÄKSMÖRGÅS | cmp - t/Räksmörgås; ext4img cat $i A~1.DTB | cmp - t/a.dtbo
                ext4img build -q $i -o ext; e2fsck -fn ext; debugfs -R 'cat vmlinuz' ext | cmp - t/vmlinuz"
            ),
        )
        .ok();
        let shown = lab.ext4img(&format!("inspect {image} --json --svg picture")).json();
        let blkid = |tag| lab.sh(&format!("blkid -p -o value -s {tag} {image}")).ok().stdout;
        for (key, tag) in [("uuid", "UUID"), ("label", "LABEL"), ("type", "VERSION")] {
            assert!(shown[key].as_str().unwrap().eq_ignore_ascii_case(blkid(tag).trim()), "{key}");
        }
        let (all, free) = (shown["clusters"].as_u64().unwrap(), shown["free_clusters"].as_u64());
        let counted = lab.sh(&format!("fsck.fat -n {image}")).ok().stdout;
        assert_mentions(&counted, &[&format!(" {}/{all} clusters", all - free.unwrap())]);
    }
    assert_mentions(&lab.ext4img("verify few").ok().stdout, &["under 65525 clusters", "is sound"]);

    sh(
        &lab,
        "mattrib -i fat12 +r +h ::vmlinuz; ext4img ls -l fat12 VMLINUZ | grep -e '-r--r--r-- .* 108894 2021-03-04 05:06:08'
        ext4img extract fat12 efi -o efi --exclude '/EFI/*/*.EFI'; test \"$(find efi)\" = $'efi\\nefi/BOOT'
        ext4img extract fat12 lower.TXT -o - | tar -t | grep -x ./lower.txt",
    )
    .ok();
    let listed = &lab.ext4img("ls fat12 /vmlinuz --json").json()[0];
    assert_eq!(listed["short_name"], "VMLINUZ");
    assert_eq!(listed["fat_attributes"], serde_json::json!(["read_only", "hidden", "archive"]));
    as_ordinary_user(lab.dir(), "./ext4img extract --strict fat12 -o own; diff -r t own").ok();
    for (arguments, parts) in [
        ("ls fat12 /absent", &["fat12: /absent: no such file"][..]),
        ("ls fat12 /vmlinuz/", &["not a directory"]),
        ("cat fat12 /efi", &["a directory, not a regular file"]),
        ("build t --base fat12 -o x", &["FAT volume"]),
    ] {
        lab.ext4img(arguments).fails(1, parts);
    }
}

#[test]
fn differences_are_named() {
    let lab = lab_with_volumes();
    let told = |script: &str, parts: &[&str]| {
        let outcome = sh(&lab, &format!("rm -rf u; cp -a t u; cp fat12 b; {script}"));
        assert_eq!(outcome.status, Some(1), "{script}: {}", outcome.stderr);
        assert_mentions(&outcome.stdout, parts);
    };
    told("sed -i 5s/5/6/ u/vmlinuz; ext4img verify b u", &["/vmlinuz: content differs at byte 8"]);
    told(
        "mv u/lower.txt u/Lower.txt; ext4img verify b u",
        &["/Lower.txt: missing", "/lower.txt: only"],
    );
    told("touch -d @1614834370 u/a.dtbo; ext4img verify b u", &["/a.dtbo: mtime", "Only times"]);
    told("mdel -i b ::a.dtbo; ext4img diff fat12 b", &["Paths removed", "/a.dtbo"]);
    told("fatlabel b OTHER; ext4img diff fat12 b", &["label `Twelve` -> `OTHER`"]);
    told("mattrib -i b +s ::a.dtbo; ext4img diff fat12 b", &["in the root directory"]);
    told("ext4img diff fat12 fat16", &["FAT width 12 -> 16", "UUID"]);
    // What FAT cannot hold is no difference.
    lab.sh("chmod 700 t/a.dtbo; touch -d @1614834369.5 t/a.dtbo; ext4img verify fat12 t
        touch t/a.dtbo; SOURCE_DATE_EPOCH=1614834368 ext4img verify fat12 t; ext4img diff fat12 fat12")
        .ok();
}

#[test]
fn a_volume_is_found_in_every_form_of_disk() {
    let lab = lab_with_volumes();
    sh(
        &lab,
        "truncate -s 8M disk; printf '%s\\n' 1M,2M,U 3M,4M | sfdisk -q --label gpt disk
        dd if=fat12 of=disk bs=1M seek=1 conv=notrunc; mke2fs -q -t ext2 -E offset=$((3 << 20)) disk 4M
        truncate -s 4M alone; echo 1M,2M,c | sfdisk -q alone; dd if=fat12 of=alone bs=1M seek=1 conv=notrunc
        zstd -q fat32 disk; gzip -k fat12; img2simg disk sparse; tar -cf fat.tar fat16
        qemu-img convert -O vpc -o subformat=fixed,force_size fat16 vhd
        cp fat12 untyped; put untyped FAT12 0 '     '; cp disk windows; put windows Twelve 0 'NO NAME'
        for place in fat32.zst fat12.gz fat.tar vhd alone untyped 'disk --offset 1M' 'disk.zst --partition 1' \\
            'sparse --partition TWELVE'; do
            ext4img cat $place vmlinuz | cmp - t/vmlinuz; ext4img verify $place t; ext4img inspect $place | grep -c '^Type  *FAT'
        done
        ext4img cat windows --partition twelve vmlinuz | cmp - t/vmlinuz
        ext4img diff fat32 fat32.zst; ext4img diff fat12 disk --partition ,1
        for source in disk:disk.zst:1 disk:sparse:twelve fat32.zst alone; do ext4img verify fat16 $source; done
        ext4img verify fat16 - < fat12.gz",
    )
    .ok();

    let esp = FatImage::open_with(lab.path("disk.zst"), &OpenOptions::default()).unwrap();
    assert_eq!((esp.summary().unwrap().bits, esp.examine().unwrap().damage), (12, vec![]));
    let tree = Tree::from_fat(&esp, &SourceOptions::default()).unwrap();
    let names = |tree: &Tree| Vec::from_iter(tree.entries().map(|entry| entry.path));
    assert_eq!(names(&tree), names(&Tree::from_directory(lab.path("t")).unwrap()));
    let mut options = OpenOptions::default();
    options.location = Location::Partition(2);
    let refusal = FatImage::open_with(lab.path("disk"), &options).unwrap_err();
    assert_mentions(refusal.to_string(), &["partition 2 does not hold a FAT"]);
}

/// The kernel also says what names it sees, so it judges code page 437 and the flags for lower case.
#[test]
fn what_a_kernel_wrote_is_read_as_the_kernel_reads_it() {
    const SCRIPT: &str = "cd $MNT; mkdir -p Boot/deep
        for n in $(seq 12); do seq 300 >> one; seq 200 >> Boot/two.TXT; echo $n > \"a long name $n\"; sync; done
        rm 'a long name 3' 'a long name 7'; mv 'a long name 5' Boot/deep/moved; mv Boot/deep Other
        for name in ÅÄÖ.TXT été.é σ 😀.txt a+b; do echo $name > $name; done; truncate -s 700 one
        touch Boot/$(printf %0255d 0)
        find . -type f -exec md5sum {} +";
    let lab = Lab::new();
    lab.sh("mkfs.fat -C 12 1440; mkfs.fat -C -F 16 -s 1 16 4096; mkfs.fat -C -F 32 -s 1 32 34000")
        .ok();
    sh(
        &lab,
        "echo odd > ODDNAME; mcopy -i 12 ODDNAME ::; put 12 ODDNAME 0 '\\005\\216\\344\\342\\265'
        put 12 'ME    ' 7 '\\010'",
    )
    .ok();
    let cases = [("12", "mixed"), ("16", "winnt"), ("32", "mixed")];
    let jobs = cases.map(|(image, names)| Job {
        fs_type: "vfat",
        mount_options: format!("utf8,tz=UTC,codepage=437,shortname={names}"),
        ..Job::new(lab.path(image), SCRIPT)
    });
    for ((image, _), sums) in cases.iter().zip(Kernel::Qemu.run(&jobs)) {
        lab.write("sums", sums);
        lab.sh(&format!(
            "fsck.fat -n {image}; ext4img verify {image}; ext4img extract {image} -o {image}.d; cd {image}.d
            diff <(sort ../sums) <(find . -type f -exec md5sum {{}} + | sort)"
        ))
        .ok();
    }
}

#[test]
fn damage_is_named_and_never_followed() {
    let lab = Lab::new();
    // The file has clusters 2 to 9, the directory 10, and the file in that 11.
    sh(
        &lab,
        "mkfs.fat -C -F 16 -s 1 -f 1 -R 1 -a good 4096; seq 1000 > FILE; echo x > abcde
        mcopy -i good FILE ::; mmd -i good ::DIR; mcopy -i good abcde ::DIR/INNER; mcopy -i good abcde ::Abcde",
    )
    .ok();
    let link = |cluster: u32, bytes| format!("put bad mkfs.fat {} '{bytes}'", 509 + 2 * cluster);
    let long = |bytes| format!("put bad ABCDE -31 '{bytes}'");
    // The change, what verify says, whether fsck.fat minds it, and whether the files can still be read.
    for (change, words, is_minded, is_read) in [
        (link(5, r"\3\0"), "/FILE: its chain returns to cluster 3", true, false),
        (link(10, r"\12\0"), "/DIR: its chain returns to cluster 10", true, false),
        (link(8, r"\13\0"), "/FILE: it shares cluster 11", true, false),
        (link(5, r"\0\0"), "cluster 5, which is free", true, false),
        (link(5, r"\0\200"), "cluster 32768, which does not exist", true, false),
        (link(9, r"\50\0"), "longer than its 3893 bytes", true, true),
        (link(40, r"\377\377"), "cluster 40 is in use, and belongs to no file", true, true),
        (r"put bad 'FILE ' 28 '\377\377\377\377'".into(), "its chain holds only 4096", true, false),
        (
            r"put bad INNER 11 '\20'; put bad INNER 26 '\12'".into(),
            "shares cluster 10",
            true,
            false,
        ),
        (r"put bad 'DIR ' 26 '\0'".into(), "starts at cluster 0", true, false),
        (r"put bad INNER 0 '../X '".into(), "`../X` cannot be a name", true, false),
        (r"put bad ABCDE 0 'FILE '".into(), "it lists `FILE` twice", true, false),
        (r"put bad ABCDE 0 '\345'".into(), "a long name that belongs to no file", true, true),
        (r"put bad mkfs.fat 34 '\1'".into(), "it was not unmounted", true, true),
        (
            r"put bad mkfs.fat 16 '\0\0'; put bad mkfs.fat 29 '\377\377\377\377'".into(),
            "cannot have",
            true,
            false,
        ),
        ("truncate -s 1M bad".into(), "cut short", true, true),
        (long(r".\0.\0\0\0"), "`..` cannot be a name", false, false),
        (long(r".\0.\0/\0"), "`../de` cannot be a name", false, false),
    ] {
        let verified = sh(&lab, &format!("cp good bad; {change}; ext4img verify bad"));
        assert_mentions(&verified.stdout, &[words]);
        verified.fails(1, &["it is damaged"]);
        assert_eq!(lab.sh("fsck.fat -n bad").status != Some(0), is_minded, "{change}");
        let extracted = lab.sh("rm -rf out; ext4img extract bad -o out; cmp FILE out/FILE");
        if is_read {
            extracted.ok();
        } else {
            extracted.fails(1, &["ext4img: bad: "]);
            assert!(!lab.path("out").exists());
        }
    }
    sh(
        &lab,
        &format!("cp good bad; {}; ext4img extract bad -o rest --exclude FILE", link(5, r"\3\0")),
    )
    .ok();
}

#[test]
fn verify_gives_the_verdict_of_fsck_fat() {
    let lab = lab_with_volumes();
    // The stretches of 32 bytes that hold metadata, as far as they are not zeros.
    let places = ["fat12", "fat16", "fat32"].map(|name| {
        let bytes = std::fs::read(lab.path(name)).unwrap();
        let is_content = |slot: &[u8]| slot.iter().all(|byte| b"\0\n0123456789".contains(byte));
        let slots = (0..).step_by(32).zip(bytes[..1 << 20].chunks(32));
        (name, Vec::from_iter(slots.filter(|(_, slot)| !is_content(slot)).map(|(at, _)| at)))
    });
    sweep(seeds(0..300), |&seed| {
        let mut rng = Rng(seed);
        let ((name, places), copy) = (&places[rng.below(places.len())], format!("copy{seed}"));
        judge::run(judge::tool("cp").arg(lab.path(name)).arg(lab.path(&copy)));
        let file = std::fs::File::options().read(true).write(true).open(lab.path(&copy)).unwrap();
        let at = if rng.one_in(5) { rng.below(96u64) } else { rng.pick(places) + rng.below(32u64) };
        let (mut old, any) = ([0], rng.below(256u64).try_into().unwrap());
        file.read_exact_at(&mut old, at).unwrap();
        let flipped = old[0] ^ 1 << rng.below(8u8);
        let new = rng.pick(&[0, 0xE5, 0xFF, any, flipped, flipped]);
        file.write_all_at(&[new], at).unwrap();

        let theirs = judge::tool("fsck.fat").arg("-n").arg(lab.path(&copy)).output().unwrap();
        let image = FatImage::open_with(lab.path(&copy), &OpenOptions::default());
        let ours = match image.as_ref().map(|image| image.examine().unwrap().damage) {
            Ok(damage) => Vec::from_iter(damage.iter().map(ToString::to_string)),
            Err(error) => vec![error.to_string()],
        };
        if ours.is_empty() {
            Tree::from_fat(&image.unwrap(), &SourceOptions::default()).unwrap();
        }
        std::fs::remove_file(lab.path(&copy)).unwrap();
        // Linux would not mount such a volume, or not reach such a name.
        let is_stricter = ["describe no FAT", "cannot be a name", "it lists"]
            .iter()
            .any(|words| ours.iter().any(|it| it.contains(words)));
        let said = String::from_utf8_lossy(&[theirs.stdout, theirs.stderr].concat()).into_owned();
        let fault =
            format!("seed {seed}, {name}, byte {at} from {old:x?} to {new:x}: {ours:?}\n{said}");
        Vec::from_iter(
            (theirs.status.success() != ours.is_empty() && !is_stricter).then_some(fault),
        )
    });
}
