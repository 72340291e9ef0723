//! Device tables.

use crate::support::*;
use ext4img::{DeviceTable, Node, Tree};
use judge::{Job, Kernel};
use proptest::prelude::*;

const TABLE: &str = "
/dev d 755 0 0 - - - - -
# name type mode uid gid major minor start inc count
/dev/console c 600 root tty 5 1 - - -
/dev/one c 666 0 0 1 3 7 1 1
/dev/uio b 640 0 6 252 1 6 2 3 # three of them
/dev/initctl p 600 0 0 - - - - -
dev/log s 666
/home/ada r -1 ada staff - - - - -
/srv r 750 7 8
/var/lib/app d 2770 ada 9 - - - - -
/sbin d -1 3 3 - - - - -
/sbin/link f 4750 0 staff - - - - -
|xattr cap_net_raw+ep
  |xattr cap_bpf+ep
/bin/absent F 755 0 0 - - - - -
|xattr cap_chown+ep
/etc/group F 640 0 0 - - - - -
";

/// As a profile, its entries come before the table.
const BASE: &str = r#"entry = [
    { path = "/etc/passwd", type = "file", content = "ada:x:1234:50::/:\n" },
    { path = "/etc/group", type = "file", content = "tty:x:55:\nstaff:x:56:\n", acl = "u:9:rw" },
    { path = "/bin/ping", type = "file", capabilities = "cap_kill=ep", mtime = 77 },
    { path = "/bin/link", type = "symlink", target = "/bin/ping" },
    { path = "/sbin", type = "symlink", target = "bin" },
    { path = "/dev/console", type = "file" },
    { path = "/dev/initctl", type = "fifo", mtime = 88 },
    { path = "/home/ada/notes", type = "file", mode = "604" },
    { path = "/srv/a/out", type = "symlink", target = "/etc/passwd" },
]"#;

#[test]
fn the_kernel_finds_what_the_tables_say() {
    let lab = Lab::new();
    lab.write("base.toml", BASE);
    lab.write("first", TABLE);
    lab.write("second", "/dev/uio8 b 600 1 1 252 5");
    lab.write("last.toml", "entry = [{ path = '/dev/one', uid = 2 }]");
    let rules = "--manifest last.toml --device-table first --device-table second";
    lab.ext4img(&format!("build {rules} --profile base.toml -o out.img")).ok();
    judge::fsck(&lab.path("out.img"));
    let script = "cd $MNT; stat -c '%n %A %u:%g %t:%T %Y' dev/* home/ada home/ada/* srv/a srv/a/* \
        var/lib var/lib/app bin bin/* etc/passwd; getcap bin/ping; getfacl -cn etc/group | grep mask";
    let expected = "\
        dev/console crw------- 0:55 5:1 0\n\
        dev/initctl prw------- 0:0 0:0 88\n\
        dev/log srw-rw-rw- 0:0 0:0 0\n\
        dev/one crw-rw-rw- 2:0 1:3 0\n\
        dev/uio6 brw-r----- 0:6 fc:1 0\n\
        dev/uio7 brw-r----- 0:6 fc:3 0\n\
        dev/uio8 brw------- 1:1 fc:5 0\n\
        home/ada drwxr-xr-x 1234:56 0:0 0\n\
        home/ada/notes -rw----r-- 1234:56 0:0 0\n\
        srv/a drwxr-x--- 7:8 0:0 0\n\
        srv/a/out lrwxrwxrwx 7:8 0:0 0\n\
        var/lib drwxr-xr-x 0:0 0:0 0\n\
        var/lib/app drwxrws--- 1234:9 0:0 0\n\
        bin drwxr-xr-x 3:3 0:0 0\n\
        bin/link lrwxrwxrwx 0:0 0:0 0\n\
        bin/ping -rwsr-x--- 0:56 0:0 77\n\
        etc/passwd -rw-r--r-- 0:0 0:0 0\n\
        bin/ping cap_kill,cap_net_raw,cap_bpf=ep\n\
        mask::r--\n";
    assert_eq!(Kernel::available().run(&[Job::new(lab.path("out.img"), script)]), [expected]);
}

#[test]
fn genext2fs_makes_the_same_entries() {
    let lab = Lab::new();
    lab.write(
        "table",
        "/dev d 751 1 2 - - - - -\n/dev/null c 666 0 0 1 3 0 0 -\n/dev/sd b 640 0 6 8 16 0 16 4\n\
         /dev/pipe p 600 3 4 - - - - -\n/dev/log s 666 0 0\n/dev/bus d 700 0 0 0 0 0 1 2\n",
    );
    lab.ext4img("build --device-table table -o ours.img").ok();
    judge::run(
        judge::tool("genext2fs").args(["-b4096", "-Dtable", "theirs.img"]).current_dir(lab.dir()),
    );
    let script = "cd $MNT; stat -c '%n %A %u:%g %t:%T' dev dev/*";
    let jobs = ["ours.img", "theirs.img"].map(|image| Job::new(lab.path(image), script));
    let found = Kernel::available().run(&jobs);
    assert_eq!(found[0], found[1]);
    assert_eq!(found[0].lines().count(), 10);
}

#[test]
fn the_way_a_table_was_saved_does_not_matter() {
    let lab = Lab::new();
    lab.write("base.toml", BASE);
    assert_saving_does_not_matter(&lab, TABLE, "--profile base.toml --device-table rules");
}

fn small_tree() -> Tree {
    tree_of([("/f", Node::file("")), ("/d", Node::directory()), ("/l", Node::symlink("l"))])
}

#[test]
fn mistakes_are_reported_with_their_line() {
    let long = format!("/{} p 600", "n".repeat(256));
    let cases = [
        ("/f f", 1, "this has 2"),
        ("/my file f 644 0 0 - - - - -", 1, "this has 11"),
        ("\n# note\n/f x 644 0 0", 3, "the type cannot be `x`"),
        ("\"/d d 755 0 0", 1, "does not end with one"),
        ("\x1b[1m/d d 755 0 0", 1, "control character"),
        ("/f f 689 0 0", 1, "octal"),
        ("/f f 47555 0 0", 1, "octal"),
        ("/c c -1 0 0 1 1", 1, "only f, F, d and r"),
        ("/c c 600 0 0 - -", 1, "needs a major and a minor"),
        ("/c c 600 0 0 0x10 1", 1, "the major cannot be `0x10`"),
        ("/c c 600 0 0 4096 1", 1, "Linux stops at 4095:1048575"),
        ("/c c 600 0 0 1 1 0 4294967295 4294967295", 1, "Linux stops at"),
        ("/c c 600 0 0 1 1 - - 4", 1, "write 0 for each `-`"),
        ("/p p 600 0 0 0 0 0 0 4294967295", 1, "may make 1048576 entries"),
        ("/p p 600 0 0 0 0 0 0 1048576\n/q p 600 0 0 0 0 0 0 2", 2, "may make 1048576 entries"),
        (&long, 1, "255 bytes"),
        ("|xattr cap_kill+ep", 1, "must follow"),
        ("/d d 755 0 0\n|xattr cap_kill+ep", 2, "must follow"),
        ("/f f 755 0 0\n|xattr", 2, "needs a capability"),
        ("/f f 755 0 0\n|xattr cap_kil+ep", 2, "did you mean `kill`?"),
        ("/f f 755 0 0\n|xattr cap_kill+ep\n|xattr cap_chown+p", 3, "one effective bit"),
        ("/f f 755 ada 0", 1, "/etc/passwd has no user `ada`"),
        ("/f f 755 0 0\r\n/\x1b f 755 0 0", 2, "`/\\u{1b}` matches nothing"),
        ("/gone r 755 0 0", 1, "matches nothing"),
        ("/d f 755 0 0", 1, "is not a regular file"),
        ("/f d 755 0 0", 1, "is not a directory"),
        ("/d p 600 0 0", 1, "is a directory"),
        ("/l f 600 0 0", 1, "symlinks"),
        ("/dve/null c 666 0 0 1 3", 1, "has no parent directory"),
    ];
    for (text, line, message) in cases {
        let result = DeviceTable::parse("t", text).and_then(|t| t.apply(&mut small_tree()));
        assert_mentions(result.expect_err(text), &[&format!("t:{line}: "), message]);
    }
}

#[test]
fn quotes_are_no_part_of_a_field() {
    for (open, close) in [('"', '"'), ('\'', '\''), ('“', '”'), ('”', '”'), ('‘', '’'), ('„', '“')]
    {
        let (text, mut tree) = (format!("{open}/d/a #b{close} d {open}700{close}"), small_tree());
        DeviceTable::parse("t", text).unwrap().apply(&mut tree).unwrap();
        assert_eq!(tree.get("/d/a #b").unwrap().attributes.mode, 0o700);
        assert_eq!(tree.entries().count(), 5);
    }
}

#[test]
fn lines_that_other_tools_read_otherwise_give_a_warning() {
    let text = "/d/a p 600\n/d/ttyS c 640 0 5 4 64 0 1 1\n/d/hd b 640 0 5 3 0 0 1 1\n/d/* F 600";
    let mut tree = small_tree();
    DeviceTable::parse("t", text).unwrap().apply(&mut tree).unwrap();
    assert!(tree.get("/d/ttyS").is_some());
    let warnings: Vec<_> = tree.warnings().collect();
    assert_mentions(warnings[0], &["t:4: /d/*: ", "no globs"]);
    assert_mentions(warnings[1], &["t:2: /d/ttyS (the first of 2): ", "no number"]);
}

proptest! {
    #[test]
    fn any_text_is_applied_or_refused_with_a_line(
        text in "(([/.dflé\\x00]{1,5} [fFdrcbps] (-1|644)( (-|0|3|4294967295)){0,7}\
            |\\|xattr [=+eipal,-]{0,5}|\\PC{0,9})\n){0,3}"
    ) {
        let result = DeviceTable::parse("t", text).and_then(|t| t.apply(&mut small_tree()));
        prop_assert!(matches!(result, Ok(()) | Err(ext4img::Error::Line { .. })), "{result:?}");
    }
}
