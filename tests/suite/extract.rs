//! `extract`, judged by what a kernel reads from the image, and by GNU tar and bsdtar.

mod command;
mod hostile;

use crate::support::*;
use base64::Engine;
use ext4img::{Content, Device, Flag, Kind, Node, Timestamp, Tree};
use judge::protocol::{Report, receive};
use judge::{Job, Kernel, Listing};
use std::path::Path;

/// A shell function that prints the listing of a directory on one line.
const LIST: &str =
    r#"list() { probe list "$1" >/tmp/list.$$; base64 -w 0 /tmp/list.$$; rm /tmp/list.$$; echo; }"#;

fn parse_listing(line: &str) -> Listing {
    let bytes = base64::engine::general_purpose::STANDARD.decode(line).unwrap();
    receive::<Report>(&mut &bytes[..]).unwrap().listing
}

#[track_caller]
fn assert_same(expected: &Listing, found: &Listing, what: &str) {
    let differences = expected.differences(found);
    assert!(differences.is_empty(), "{what}:\n{}", differences.join("\n"));
}

/// A filesystem in which a judging kernel can run the command and both tars on these files.
fn workbench(
    lab: &mut Lab,
    files: &[impl AsRef<Path>],
    words: &str,
    mut tree: Tree,
) -> std::path::PathBuf {
    for program in ["tar", "bsdtar"] {
        add_program(&mut tree, &judge::find_tool(program).unwrap());
    }
    for file in files.iter().map(AsRef::as_ref) {
        let name = file.file_name().unwrap().to_str().unwrap();
        tree.insert(name, Node::file(Content::from_file(file).unwrap())).unwrap();
    }
    lab.build(&tree, &options(&format!("free=200M free-inodes=20000 {words}"))).0
}

/// The awkward tree, and what is awkward for tar in particular.
fn awkward_for_tar(words: &str) -> Tree {
    let mut tree = awkward(&options(words));
    // Only a kernel that allows it sets these, so they have a test of their own.
    tree.remove("/flags/immutable").unwrap();
    tree.remove("/flags/append").unwrap();
    let mut add = |path: String, node: Node| tree.insert(path, node).unwrap();
    for len in (94..=101).chain(149..=156) {
        add(format!("/{}/{}", "d".repeat(len), "n".repeat(100)), Node::symlink("t".repeat(len)));
        add(format!("/{}", "f".repeat(len)), Node::file(striped(1)));
    }
    // The length of a record gains a digit among these.
    for len in (70..82).chain((968..980).filter(|_| words.is_empty())) {
        add(format!("/records/{len}"), Node::file("").with_xattr("user.a", "\n".repeat(len)));
    }
    add(format!("/{}", "é".repeat(90)), Node::file(striped(2)).with_xattr("user.100%", "p"));
    add("/short é".into(), Node::symlink("é".repeat(90)));
    add("/xattrs/no acl/file".into(), Node::file("").with_mode(0o600));
    add("/read-only".into(), Node::directory().with_mode(0o2555).with_owner(3, 4));
    add("/read-only/file".into(), Node::file("r").with_mode(0o444).with_xattr("user.r", "r"));
    let capability = [1, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let ping = Node::file("ping").with_owner(5, 6).with_xattr("security.capability", capability);
    add("/ping".into(), ping.with_mode(0o4755));
    tree.hard_link(format!("/{}", "é".repeat(90)), "/ü").unwrap();
    tree.hard_link("/dev/null", "/hard/null").unwrap();
    tree
}

const BY_THE_KERNEL: &str = r#"cd $MNT
    mkdir -p etc/small; echo tiny >etc/tiny; seq 30 >etc/inline; seq 99999 >etc/long
    ln etc/long link; ln -s etc/tiny symlink; mknod null c 1 3; mkfifo fifo; chown 70000:9 etc/inline
    printf x | dd of=holes bs=1024 seek=300 2>/dev/null; printf y | dd of=holes bs=1024 seek=308 2>/dev/null
    truncate -s 1000001 holes; setfattr -n trusted.k -v kernel etc/small; echo found >'lost+found/#12'
    probe churn $MNT"#;

#[test]
fn as_root_a_directory_and_both_tars_hold_what_the_kernel_reads() {
    let mut lab = Lab::new();
    let mut images = ["", "profile=ext2 block-size=1k inline_data"]
        .map(|words| lab.build(&awkward_for_tar(words), &options(words)).0)
        .to_vec();
    lab.sh("mke2fs -q -t ext4 -b 1024 -I 256 -O inline_data kernel.img 16M").ok();
    images.push(lab.path("kernel.img"));
    let list = format!("{LIST}; list $MNT");
    let mut jobs = vec![Job::new(&images[2], BY_THE_KERNEL)];
    jobs.extend(
        images.iter().map(|image| Job { mount_options: "ro".into(), ..Job::new(image, &list) }),
    );
    let mounted = Kernel::available().run(&jobs);

    let script = format!(
        r#"{LIST}; cd $MNT; umask 077
        for image in 1.img 2.img kernel.img; do
            ./ext4img extract $image -o ours --strict -q; ./ext4img extract $image -o a.tar -q
            mkdir gnu bsd
            ./tar -xpf a.tar -C gnu --xattrs --xattrs-include='*' --acls
            # bsdtar does not set the time of `.`, from any archive.
            ./bsdtar -xpf a.tar -C bsd; ./tar -xf a.tar -C bsd --no-recursion ./
            for tree in ours gnu bsd; do list $tree; sync; du -sk $tree | cut -f 1; rm -r $tree; done
        done"#
    );
    let bench = workbench(&mut lab, &images, "", tree_with_command());
    let printed = Kernel::available().run(&[Job::new(bench, script)]).remove(0);
    let mut lines = printed.lines();
    for (image, mounted) in images.iter().zip(&mounted[1..]) {
        let mut expected = parse_listing(mounted.trim());
        if !expected.0.contains_key(&b"/lost+found/#12"[..]) {
            expected.0.remove(&b"/lost+found"[..]).unwrap();
        }
        for way in ["ours", "GNU tar", "bsdtar"] {
            let (found, kib) = (parse_listing(lines.next().unwrap()), lines.next().unwrap());
            assert_same(&expected, &found, &format!("{} by {way}", image.display()));
            assert!(kib.parse::<u64>().unwrap() < 5000, "{way} fills holes: {kib} KiB");
            expected.0.retain(|_, entry| entry.kind != judge::Kind::Socket);
        }
    }
}

/// The host here is ext4 with `casefold`, which like APFS ignores both case and normalisation.
#[test]
fn flags_are_restored_and_names_that_the_host_confuses_are_refused() {
    let mut lab = Lab::new();
    let mut flagged = tree_of([
        ("/d", Node::directory().with_flag(Flag::Immutable).with_project(7)),
        ("/d/log", Node::file("l").with_flag(Flag::Append).with_flag(Flag::NoDump)),
        ("/folded", Node::directory().with_flag(Flag::Casefold)),
        ("/folded/File", Node::file("f")),
    ]);
    flagged.hard_link("/d/log", "/link").unwrap();
    let mut images = vec![lab.build(&flagged, &options("project casefold")).0];
    let outside = || Node::symlink("../../outside");
    for entries in [
        vec![("/README", Node::file("1")), ("/Readme", Node::file("2"))],
        vec![("/e\u{301}/a", Node::file("1")), ("/\u{e9}/b", Node::file("2"))],
        vec![("/A", outside()), ("/a/escaped", Node::file("x"))],
        vec![("/A", Node::symlink("../../outside/escaped")), ("/a", Node::file("x"))],
    ] {
        images.push(lab.build(&tree_of(entries), &options("")).0);
    }
    let mut tree = tree_with_command();
    tree.insert("/folded", Node::directory().with_flag(Flag::Casefold)).unwrap();
    let script = "cd $MNT; mkdir outside
        ./ext4img extract 1.img -o out --strict -q; lsattr -pdl out/d out/link | tr -s ' '; cat out/folded/FILE; echo
        for n in 2 3 4 5; do ./ext4img extract $n.img -o folded/out 2>&1 || ls -A folded; done
        mkdir folded/out; ln -s ../../outside folded/out/A
        ./ext4img extract 4.img -o folded/out --force 2>&1 || ls -A outside";
    // Only Linux has these flags.
    let (script, expected) = match cfg!(back_end = "linux") {
        true => (
            script.into(),
            ["7 out/d Immutable, Extents", "0 out/link Append_Only, No_Dump, Extents", "f"],
        ),
        false => (
            script.replace("--strict", "").replace("FILE", "File"),
            ["0 out/d Extents", "0 out/link Extents", "f"],
        ),
    };
    let bench = workbench(&mut lab, &images, "project casefold", tree);
    let printed = Kernel::Qemu.run(&[Job::new(bench, script)]).remove(0);
    let lines: Vec<_> = printed.lines().map(str::trim).collect();
    assert_eq!(lines[..3], expected);
    assert_eq!(lines.len(), 8, "{printed}");
    assert_mentions(
        lines[3],
        &["2.img: /Readme: the host cannot tell this name from `README`", "tar"],
    );
    lines[4..].iter().for_each(|line| assert_mentions(line, &["cannot tell this name from"]));
}

#[test]
fn an_ordinary_user_gets_every_file_and_a_sum_of_what_is_missing() {
    let time = Timestamp::new(1_234_567_890, 123_456_789);
    let device = || Node::new(Kind::CharDevice(Device { major: 1, minor: 3 }));
    let mut tree = tree_of([
        ("/", Node::directory().with_mode(0o555)),
        ("/closed", Node::directory().with_mode(0).with_xattr("user.d", "d")),
        ("/closed/su", Node::file("su").with_mode(0o6755).with_mtime(time)),
        ("/dev/null", device()),
        ("/dev/pipe", Node::new(Kind::Fifo)),
        (
            "/labelled",
            Node::file("l").with_mode(0o444).with_xattr("trusted.t", "t").with_xattr("user.u", "u"),
        ),
        ("/shared", Node::file("s").with_mode(0o664).with_xattr("system.posix_acl_access", acl(1))),
    ]);
    tree.hard_link("/dev/null", "/dev/zero").unwrap();
    tree.hard_link("/closed/su", "/sudo").unwrap();
    let directory = tempfile::tempdir().unwrap();
    let image = ext4img::plan(&tree, &options("")).unwrap().to_vec().unwrap();
    std::fs::write(directory.path().join("a.img"), image).unwrap();
    let run = |script: &str| as_ordinary_user(directory.path(), script);

    let first = run("./ext4img extract a.img -o out --json");
    let parts = ["/dev/null (the first of 2): the character device is left out", "-o FILE.tar"];
    assert_mentions(&first.stderr, &parts);
    let json = first.json();
    assert_eq!(run("./ext4img extract a.img -o out --json --force").json(), json);
    assert_eq!((&json["entries"], &json["data_bytes"]), (&7.into(), &4.into()));
    let warnings = json["warnings"].as_array().unwrap().iter();
    let sums: Vec<_> =
        warnings.map(|w| format!("{} {} {}", w["kind"], w["count"], w["path"])).collect();
    let expected = [
        r#""entry_left_out" 2 "/dev/null""#,
        r#""attribute_not_kept" 7 "/""#,
        r#""attribute_not_kept" 1 "/closed/su""#,
        r#""attribute_not_kept" 1 "/labelled""#,
    ];
    assert_eq!(sums, expected);
    run("./ext4img extract a.img /dev -o dev --strict").fails(1, &["--strict", "/dev/null"]);

    assert_eq!(run("stat -c %a out out/closed; chmod 700 out out/closed").ok().stdout, "555\n0\n");
    let (mut expected, found) = (listing(&tree), Listing::of(&directory.path().join("out")));
    expected.0.retain(|_, entry| !matches!(entry.kind, judge::Kind::Char(..)));
    for (path, entry) in &mut expected.0 {
        (entry.uid, entry.gid) = (found.0[&b"/"[..]].uid, found.0[&b"/"[..]].gid);
        entry.mode =
            if [&b"/"[..], b"/closed"].contains(&&path[..]) { 0o700 } else { entry.mode & 0o777 };
        entry.xattrs.remove(&b"trusted.t"[..]);
    }
    assert_same(&expected, &found, "as an ordinary user");

    let script =
        "./ext4img extract a.img -o - --strict | tar -tv --numeric-owner --utc --full-time";
    let parts =
        ["-rwsr-sr-x 0/0", "2009-02-13 23:31:30.123456789", "1,3", "./dev/zero link to ./dev/null"];
    assert_mentions(run(script).ok().stdout, &parts);
}

#[test]
fn an_archive_depends_only_on_the_files_and_builds_the_same_image() {
    let mut lab = Lab::new();
    let mut tree = awkward_for_tar("");
    ["/dev/socket", "/flags"].iter().for_each(|path| tree.remove(path).unwrap());
    tree.insert("/odd", Node::file("").with_xattr("user.a=b%3D%25%", "=")).unwrap();
    tree.insert("/early", Node::file("").with_mtime(Timestamp::new(-2, 250_000_000))).unwrap();
    lab.build(&tree, &options(""));
    lab.build(&tree, &options("inline_data ^dir_index inode-size=1024 size=99M"));
    lab.sh("ext4img extract 1.img -o a.tar --strict --threads 1; ext4img extract 2.img -o - | cmp - a.tar
        ext4img build a.tar -o again.img --no-sync --strict; cmp 1.img again.img
        mkdir gnu; tar -xf a.tar -C gnu --xattrs --no-same-owner ./odd ./early
        test $(getfattr --only-values -n user.a=b%3D%25% gnu/odd) = =
        test $(find gnu/early -printf %T@) = -2.2500000000")
        .ok();
}
