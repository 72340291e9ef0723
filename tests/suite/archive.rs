//! tar and cpio archives, as the real tools write them.

use crate::support::*;
use judge::{Job, Kernel, Listing};

/// What every format holds.
const PLAIN: &str = "mkdir -p src/{d/e,empty}; cd src; seq 100000 > d/numbers; : > zero; echo x > 'd/e/sp ace'
    ln d/numbers hard; ln d/numbers d/third; ln -s d/e link; head -c 200000 /dev/zero > zeros; chmod 4711 zero
    whole_seconds() { find . -exec touch -h -d @1500000000 {} +; }";
const LONG: &str = r#"n=$(printf %0200d 0); mkdir -p $n/$n; echo long > $n/$n/$n; ln -s $n/$n/$n far; ln $n/$n/$n near
    touch é $'\xe9' $'new\nline'; mkfifo fifo"#;
const SPARSE: &str = "for n in $(seq 0 40); do echo piece | dd of=holes bs=1 seek=$((n * 300000 + 70000)) status=none; done
    truncate -s 20M holes; truncate -s 9G huge; echo end >> huge";
const TIMES: &str = "touch -d @-1.25 zero; touch -d @9000000000.000000001 zeros; touch -d @1.5 .";
const XATTRS: &str = "setfattr -n user.binary -v 0x000a3d00ff0a zero; setfattr -n user.empty zero
    setfattr -n 'user.a=b%25 c' -v odd d; setfacl -m u:1234:rw,g:70000:r d/numbers; setfacl -d -m u:55:rx d";

/// The image of the archive must be that of the tree, byte for byte, and hold what `unpack` makes.
#[track_caller]
fn faithful(parts: &[&str], packs: &[&str], unpack: &str) {
    let mut lab = Lab::new();
    lab.sh(&format!("{}; cd ..; ext4img build src -o tree.img --no-sync", parts.join("\n"))).ok();
    for pack in packs {
        lab.sh(&format!("(cd src; {pack}) > archive; ext4img build archive -o out.img --no-sync; cmp tree.img out.img")).ok();
    }
    lab.sh(&format!("mkdir unpacked; cd unpacked; {unpack} < ../archive")).ok();
    let mut expected = Listing::of(&lab.path("unpacked"));
    // cpio and bsdtar leave some directories and links with the time at which they made them.
    for (path, entry) in Listing::of(&lab.path("src")).0 {
        if matches!(entry.kind, judge::Kind::Dir | judge::Kind::Symlink(_)) {
            expected.0.get_mut(&path).unwrap().mtime = entry.mtime;
        }
    }
    lab.expect("out.img", expected);
    lab.judge();
}

#[test]
fn gnu_tar_in_each_format() {
    faithful(
        &[PLAIN, "whole_seconds"],
        &["tar c --format=v7 .", "tar c --format=ustar ."],
        "tar xp",
    );
    let negative = "whole_seconds; touch -d @-5 zero; touch -d @9000000000 zeros";
    faithful(
        &[PLAIN, LONG, SPARSE, negative],
        &["tar cS --format=oldgnu .", "tar cSG .", "tar cS -V label ."],
        "tar xp",
    );
    let pax = ["0.0", "0.1", "1.0"]
        .map(|version| format!("tar cS --format=pax --sparse-version={version} --xattrs ."));
    let packs = [
        &pax[0],
        &pax[1],
        &pax[2],
        "tar cS --format=pax --xattrs --acls --pax-option=comment=global .",
    ];
    faithful(&[PLAIN, LONG, SPARSE, XATTRS, TIMES], &packs, "tar xp --xattrs --xattrs-include='*'");
}

#[test]
fn acls_that_come_only_as_text() {
    let acls = "setfacl -m u:1234:rw,g:70000:r,u:root:x d/numbers; setfacl -d -m u:55:rx d";
    faithful(&[PLAIN, acls], &["tar c --format=pax --acls ."], "tar xp --acls");
}

#[test]
fn bsdtar() {
    let utf8 = "LC_ALL=C.UTF-8 bsdtar";
    let times = "touch -d @9000000000.000000001 zeros";
    let packs = ["ALL", "LIBARCHIVE"]
        .map(|form| format!("{utf8} -c --format=pax --options xattrheader={form} ."));
    faithful(
        &[PLAIN, LONG, SPARSE, XATTRS, times],
        &[&packs[0], &packs[1]],
        &format!("{utf8} -xp"),
    );
}

#[test]
fn python_tarfile() {
    let pack = |format| {
        format!(
            "python3 -c 'import sys, tarfile
with tarfile.open(fileobj=sys.stdout.buffer, mode=\"w|\", format=tarfile.{format}) as t: t.add(\".\")'"
        )
    };
    faithful(
        &[PLAIN, LONG, "whole_seconds; touch -d @-7 zero"],
        &[&pack("GNU_FORMAT"), &pack("PAX_FORMAT")],
        "tar xp",
    );
}

#[test]
fn cpio_in_each_format() {
    let packs = [
        "find . | bsdcpio -o -H newc",
        "find . | cpio -o -H odc",
        "find . | cpio -o -H crc",
        "find . | cpio -o -H bin",
        "find . -depth | cpio -o -H newc",
    ];
    let packs = packs.map(|pack| pack.replace(" | ", " -print0 | ") + " -0");
    faithful(&[PLAIN, LONG, "whole_seconds"], &packs.each_ref().map(String::as_str), "cpio -idm");
}

#[test]
fn compression_pipes_and_member_order_do_not_matter() {
    let lab = Lab::new();
    lab.sh(&format!("{PLAIN}; {SPARSE}; rm huge; cd ..; tar c --format=pax -C src . > a.tar; ext4img build src -o tree.img")).ok();
    let in_parts =
        |compress| format!("(head -c 30001 a.tar | {compress}; tail -c +30002 a.tar | {compress})");
    let mut streams =
        Vec::from(["gzip -1", "zstd -q --long=27", "pzstd -q", "xz -0", "bzip2 -1"].map(in_parts));
    streams.push("cat a.tar".into());
    streams.push("(cd src; find . | sort -r | tar c --format=pax --no-recursion -T -)".into());
    for stream in streams {
        let build = "-o out.img --no-sync; cmp tree.img out.img";
        lab.sh(&format!(
            "{stream} > packed; ext4img build packed {build}; cat packed | ext4img build - {build}"
        ))
        .ok();
    }
    lab.sh("ext4img build - -o out.img < a.tar; cmp tree.img out.img; ext4img build <(cat a.tar) -o out.img; cmp tree.img out.img").ok();
    let rules = "--exclude e --exclude /hard --owner 3:4";
    lab.sh(&format!("ext4img build src {rules} -o tree.img; ext4img build a.tar {rules} -o out.img; cmp tree.img out.img")).ok();
}

#[test]
fn an_initramfs_is_several_archives() {
    let lab = Lab::new();
    lab.sh("part() { mkdir $1; (cd $1; echo $1 | tee $1 > last; ln $1 $1-link; find . | cpio -o -H newc --renumber-inodes); }
        (part a; part b | zstd -q; head -c 100 /dev/zero; part c | gzip; part d; part e | xz) > initrd
        ext4img build initrd -o out.img").ok();
    let seen = Kernel::available()
        .run(&[Job::new(lab.path("out.img"), "cd $MNT; cat ?-link last; stat -c %h a")]);
    assert_eq!(seen, ["a\nb\nc\nd\ne\ne\n2\n"]);
}

#[test]
fn an_ordinary_user_gets_every_owner_device_capability_and_label() {
    let dir = tempfile::tempdir().unwrap();
    // The capability's value holds the byte 0x0a.
    let make = "mkdir src; cd src; echo hidden > closed; echo x > ping; mknod wide b 259 70000; mknod null c 1 3
        chown 100000:4000000000 ping; chmod 0 closed; setfattr -n user.a -v b ping
        setfattr -n security.capability -v 0x010000020a000000000000000000000000000000 ping
        setfattr -n security.selinux -v 0x$(printf 'u:r:ping_t:s0\\0' | od -An -tx1 | tr -d ' ') ping
        tar c --format=pax --xattrs --xattrs-include='*' . | zstd -q > ../pax; tar c --format=gnu . > ../gnu
        find . | cpio -o -H newc > ../newc";
    std::fs::write(dir.path().join("make"), make).unwrap();
    shell(dir.path(), "fakeroot bash -e make").ok();
    as_ordinary_user(dir.path(), "for a in pax gnu newc; do ./ext4img build $a -o $a.img; done")
        .ok();
    let script =
        "cd $MNT; stat -c '%u:%g' ping; stat -c '%t:%T' wide null; stat -c %a closed; cat closed
        getcap ping; getfattr -d -m 'user|selinux' ping | grep = || true";
    let images = ["pax.img", "gnu.img", "newc.img"].map(|name| dir.path().join(name));
    images.iter().for_each(|image| judge::fsck(image));
    let common = "100000:4000000000\n103:11170\n1:3\n0\nhidden\n";
    let xattrs =
        "ping cap_dac_override,cap_fowner=ep\nsecurity.selinux=\"u:r:ping_t:s0\"\nuser.a=\"b\"\n";
    let seen = Kernel::available().run(&images.map(|image| Job::new(image, script)));
    assert_eq!(seen, [&format!("{common}{xattrs}"), common, common]);
}

#[test]
fn members_land_inside_the_image() {
    let lab = Lab::new();
    lab.write("outside", "host");
    let host = lab.dir().display();
    write_tar(&lab, "a.tar", &format!(
        "file('a/b', 'implied'); file('twice', 'first'); file('twice', 'last'); file('/abs', 'abs'); file('./x', 'x')
        file('../up', 'up'); directory('usr/lib'); symlink('lib', 'usr/lib'); file('lib/x', 'through')
        symlink('out', '{host}'); file('out/outside', 'inside'); link('early', 'late'); file('late', 'linked')
        file('label', '', {{'RHT.security.selinux': 'u:r:t:s0'}}); link('escape', '../../out/outside')"
    ));
    lab.ext4img("build a.tar -o out.img").ok();
    judge::fsck(&lab.path("out.img"));
    let script = format!(
        "cd $MNT; stat -c '%a %u %Y' a .; for f in a/b twice abs x up usr/lib/x .{host}/outside early escape; do cat $f; echo; done
        getfattr -e hex -n security.selinux label | grep ="
    );
    let expected = "755 0 0\n755 0 0\nimplied\nlast\nabs\nx\nup\nthrough\ninside\nlinked\ninside\n\
        security.selinux=0x753a723a743a733000\n";
    assert_eq!(Kernel::available().run(&[Job::new(lab.path("out.img"), script)]), [expected]);
    assert_eq!(lab.sh("cat outside; ls").ok().stdout, "hosta.tar\nout.img\noutside\n");
}

#[test]
fn global_headers_hold_until_a_member_says_otherwise() {
    let lab = Lab::new();
    lab.sh("mkdir src; touch src/a; tar c --format=pax --pax-option=uid=77,gid=78,gid:=5 -C src a > a.tar; ext4img build a.tar -o out.img").ok();
    assert_mentions(debugfs(&lab.path("out.img"), "stat /a"), &["User:    77   Group:     5"]);
}

#[test]
fn archives_overlay_and_rules_outrank_the_owner() {
    let lab = Lab::new();
    lab.sh("mkdir -p base/{usr/lib,home/u}; ln -s usr/lib base/lib; chmod 700 base/home").ok();
    write_tar(&lab, "extra.tar", "file('lib/x', 'x'); file('home/u/y', 'y')");
    lab.write("rules.toml", "[[entry]]\npath = '/home/u'\nuid = 1000\n");
    lab.ext4img("build base extra.tar --owner 0:0 --manifest rules.toml -o out.img").ok();
    let script = "cd $MNT; cat usr/lib/x home/u/y; stat -c ' %a %u' home home/u";
    assert_eq!(
        Kernel::available().run(&[Job::new(lab.path("out.img"), script)]),
        ["xy 700 0\n 755 1000\n"]
    );
}

#[test]
fn a_stream_is_spooled_to_disk_and_its_zeros_are_not() {
    let lab = Lab::new();
    let script = "mkdir src; head -c 200M /dev/urandom > src/data; truncate -s 2G src/zeros
        tar c -C src . | env time -f '%M %O' ext4img plan - --threads 2 > /dev/null";
    let report = lab.sh(&format!("export TMPDIR=$PWD; {script}")).ok().stderr;
    let (kibibytes, sectors) = report.trim().split_once(' ').unwrap();
    assert!(kibibytes.parse::<u64>().unwrap() < 40 * KIB, "{report}");
    assert!(sectors.parse::<u64>().unwrap() * 512 < 400 * MIB, "{report}");
}
