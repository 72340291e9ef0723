//! Manifests and users' profiles.

use crate::support::*;
use ext4img::{Device, Kind, Manifest, Node, Options, Tree};
use judge::{Job, Kernel, Superblock};

const WHOLE_IMAGE: &str = r#"
[filesystem]
label = "whole"
features = ["project", "^huge_file"]

[[entry]]
path = "/etc/passwd"
type = "file"
content = "root:x:0:0::/:\nada:x:1000:1000::/home/ada:\n"
mtime = 2024-02-29T12:00:00.5+01:00

[[entry]]
path = "/bin/ping"
type = "file"
source = "ping"
mode = "4755"
capabilities = "cap_net_raw,cap_bpf=ep"
xattrs = { "user.origin" = "build", user.raw = { hex = "000aff" } }

[[entry]]
path = "/bin/ping6"
type = "hardlink"
target = "/bin/ping"

[[entry]]
path = "/sbin"
type = "symlink"
target = "bin"

[[entry]]
path = "/dev/console"
type = "char"
major = 5
minor = 1
mode = 0o600

[[entry]]
path = "/home/ada/swap"
type = "file"
size = "1M"
allocation = "dense"
flags = ["nodump"]

[[entry]]
path = "/home/ada/gone.tmp"
type = "fifo"

[[entry]]
path = "/home/*"
recursive = true
uid = "ada"
project = 7
default_acl = "user:ada:rwx"

[[entry]]
path = "/etc/passwd"
acl = "u:ada:rw-"

[[entry]]
path = "/**/*.tmp"
remove = true
"#;

#[test]
fn a_manifest_alone_describes_an_image() {
    let lab = Lab::new();
    lab.sh("mkdir rules; echo pong > rules/ping").ok();
    lab.write("rules/image.toml", WHOLE_IMAGE);
    lab.ext4img("build --manifest rules/image.toml --owner 5:5 -o out.img").ok();
    judge::fsck(&lab.path("out.img"));
    assert_eq!(Superblock::of(&lab.path("out.img")).field("Filesystem volume name"), "whole");
    let script = "cd $MNT; cat sbin/ping6; getcap bin/ping; getfattr -d -e hex bin/ping | grep user
        stat -c '%n %a %u %h %b' bin/ping dev/console home/ada/*; stat -c '%a %Y' etc/passwd
        getfacl -cn etc/passwd home/ada | grep 1000; lsattr -p home/ada | tr -d -";
    let expected = "pong\nbin/ping cap_net_raw,cap_bpf=ep\nuser.origin=0x6275696c64\nuser.raw=0x000aff\n\
        bin/ping 4755 0 2 16\ndev/console 600 0 1 0\nhome/ada/swap 644 1000 1 2048\n664 1709204400\n\
        user:1000:rw-\ndefault:user:1000:rwx\n    7 de home/ada/swap\n";
    assert_eq!(Kernel::Qemu.run(&[Job::new(lab.path("out.img"), script)]), [expected]);
}

#[test]
fn the_way_a_file_was_saved_does_not_matter() {
    let lab = Lab::new();
    lab.write("ping", "pong");
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{WHOLE_IMAGE}").encode_utf16().flat_map(order).collect()
    };
    let variants: [Vec<u8>; 6] = [
        WHOLE_IMAGE.into(),
        format!("\u{feff}{WHOLE_IMAGE}").into(),
        WHOLE_IMAGE.replace('\n', "\r\n\r\n").into(),
        WHOLE_IMAGE.replace(" = ", "\t=\t").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    let digests = variants.map(|text| {
        lab.write("rules.toml", text);
        lab.ext4img("build --manifest rules.toml -o out.img --no-sync").ok();
        sha256_of(&lab.path("out.img"))
    });
    assert!(digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
    lab.write("rules.toml", b"[filesystem]\nlabel = 'caf\xe9'\n");
    lab.ext4img("plan --manifest rules.toml")
        .fails(1, &["rules.toml:2: ", "save the file as UTF-8"]);
}

#[test]
fn mistakes_are_reported_with_their_line() {
    let cases = [
        ("[filesystem]\nblocksize = 1024", 2, "did you mean `block-size`?"),
        ("[filesystem]\n\nsize = 'big'", 3, "size cannot be `big`"),
        ("[filesystems]", 1, "no table `filesystems`"),
        ("[filesystem]\nlabel\u{a0}= 'a'", 2, "no-break"),
        ("```toml\n[filesystem]\n```", 1, "Markdown fence"),
        ("[entry]\npath = '/f'", 1, "[[entry]]"),
        ("[[entry]]\npath = /f", 2, "quot"),
        ("[[entry]]\npath = '/f'\nmod = '644'", 3, "did you mean `mode`?"),
        ("[[entry]]\npath = '/f'\nmode = 644", 3, "octal digits in quotes"),
        ("[[entry]]\npath = '/f'\nmode = 0644", 3, "put the mode in quotes"),
        ("[[entry]]\npath = '/f'\nmode = 'go-q'", 3, "letters such as"),
        ("[filesystem]\nowner = '0:0'", 2, "use SourceOptions::owner"),
        ("[[entry]]\npath = '*.pyc'\nremove = true", 2, "write `**/*.pyc`"),
        (
            "[[entry]]\npath = '/d/f'\ntype = 'file'\n[[entry]]\npath = '/d'\ntype = 'file'",
            5,
            "remove = true",
        ),
        ("[[entry]]\nmode = '644'", 1, "needs `path`"),
        ("[[entry]]\npath = '/f'", 1, "does nothing"),
        ("[[entry]]\npath = '/c'\ntype = 'char'\nmajor = 1", 1, "needs `minor`"),
        ("[[entry]]\npath = '/d'\ntype = 'dir'\ncontent = 'x'", 4, "`content` must be left out"),
        ("[[entry]]\npath = '/f'\ncapabilities = 'cap_net_rwa=ep'", 3, "did you mean `net_raw`?"),
        ("[[entry]]\npath = '/f'\nacl = 'user:5'", 3, "no ACL entry"),
        ("[[entry]]\npath = '/f'\nflags = ['imutable']", 3, "did you mean `immutable`?"),
        ("\n[[entry]]\npath = '/*.so'\nuid = 0", 3, "matches nothing"),
        ("[[entry]]\npath = '/f'\nuid = 'ada'", 2, "/etc/passwd has no user `ada`"),
        ("[[entry]]\npath = '/f'\ncasefold = true", 2, "`casefold`"),
        ("[[entry]]\npath = '/f/x'\ntype = 'fifo'", 2, "not a directory"),
        ("[[entry]]\npath = '/n'\ntype = 'file'\nsource = 'missing'", 2, "missing: cannot read it"),
    ];
    for (text, line, message) in cases {
        let result = Manifest::parse("m.toml", text)
            .and_then(|m| m.apply(&mut tree_of([("/f", Node::file(""))])));
        assert_mentions(result.expect_err(text), &[&format!("m.toml:{line}: "), message]);
    }
    let optional =
        Manifest::parse("m.toml", "[[entry]]\npath = '/x'\nremove = true\noptional = true")
            .unwrap();
    optional.apply(&mut Tree::new()).unwrap();
}

#[test]
fn a_copy_of_a_built_in_profile_is_that_profile() {
    for (name, file) in built_in_profiles() {
        let mut options = Options::default();
        Manifest::read(file).unwrap().configure(&mut options).unwrap();
        assert_eq!(options, Options::profile(&name).unwrap(), "{name}");
    }
}

#[test]
fn flags_outrank_a_profile_which_outranks_its_base() {
    let lab = Lab::new();
    lab.write(
        "mine",
        "[filesystem]\nblock_size = '2K'\nlabel = 'mine'\nprofile = 'ext2'\nreserved_percent = 0.5",
    );
    let plan = lab.ext4img("plan --profile mine -L flag --size 20M --json").json();
    assert_eq!(
        (&plan["block_size"], &plan["label"], &plan["reserved_blocks"]),
        (&2048.into(), &"flag".into(), &51.into())
    );
    assert_eq!(plan["journal_bytes"], 0);
}

#[test]
fn the_profile_flag_outranks_the_profiles_that_manifests_name() {
    let lab = Lab::new();
    lab.write("a.toml", "[filesystem]\nprofile = 'ext3'\nlabel = 'a'");
    lab.write("b.toml", "[filesystem]\nprofile = 'ext2'");
    for (flags, profile) in [("", "ext2"), ("--profile modern", "modern")] {
        assert_eq!(
            lab.ext4img(&format!("plan --manifest a.toml --manifest b.toml {flags} --json")).json(),
            lab.ext4img(&format!("plan --profile {profile} -L a --json")).json()
        );
    }
}

#[test]
fn modes_in_letters_do_what_chmod_does() {
    let lab = Lab::new();
    for letters in [
        "go-w",
        "u=rwX,go=rX",
        "a+X",
        "=r",
        "u+s,g+s,o+t",
        "ug=rw-w+x,o=",
        "a-x,a+X",
        "u=r",
        "g=u",
        "o+g,u-o",
        "g-s",
    ] {
        lab.sh("rm -rf src; mkdir -p src/d src/e; chmod 2775 src/e; cd src; for m in 600 664 775 4711; do touch $m; chmod $m $m; done").ok();
        let mut tree = Tree::from_directory(lab.path("src")).unwrap();
        let rule = format!("[[entry]]\npath = '/*'\nmode = '{letters}'");
        Manifest::parse("m.toml", rule).unwrap().apply(&mut tree).unwrap();
        let ours: String =
            tree.entries().skip(1).map(|e| format!("{:o}\n", e.node.attributes.mode)).collect();
        let theirs =
            lab.sh(&format!("umask 0; chmod {letters} src/*; stat -c %a src/*")).ok().stdout;
        assert_eq!(ours, theirs, "{letters}");
    }
}

fn system() -> Tree {
    let shadow = Node::file("old").with_mode(0o640).with_owner(0, 42);
    let mut tree = tree_of([
        ("/etc/shadow", shadow.with_xattr("security.selinux", "u:r:shadow\0")),
        ("/etc/passwd", Node::file("ada:x:5:5::/:\n")),
        ("/bin/ping", Node::file("program")),
        ("/bin/[", Node::file("")),
        ("/bin/sh", Node::symlink("dash").with_owner(3, 3)),
        ("/dev/tty", Node::new(Kind::CharDevice(Device { major: 5, minor: 1 })).with_mode(0o666)),
    ]);
    tree.hard_link("/etc/shadow", "/etc/shadow-").unwrap();
    tree
}

fn changed(entries: &str) -> ext4img::Result<Tree> {
    let mut tree = system();
    Manifest::parse("m.toml", format!("entry = [{entries}]"))?.apply(&mut tree).map(|()| tree)
}

#[test]
fn data_without_a_type_leaves_the_attributes() {
    let tree = changed(
        r#"{ path = "/etc/shadow", content = "new" }, { path = "/bin/p*", size = 9 },
        { path = "/bin/sh", target = "bash" }, { path = "/dev/tty", minor = 0, uid = "ada" },
        { path = "/etc/passwd", content = "ada:x:6:6::/:\n" }, { path = "/bin/ping", uid = "ada" }"#,
    );
    let mut expected = system();
    let mut set = |path: &str, kind: Kind, uid| {
        let mut node = expected.get(path).unwrap().clone();
        (node.kind, node.attributes.uid) = (kind, uid);
        expected.insert(path, node).unwrap();
    };
    set("/etc/shadow", Kind::File("new".into()), 0);
    set("/etc/passwd", Kind::File("ada:x:6:6::/:\n".into()), 0);
    set("/bin/ping", Kind::File("program\0\0".into()), 6);
    set("/bin/sh", Kind::Symlink(b"bash"[..].into()), 3);
    set("/dev/tty", Kind::CharDevice(Device { major: 5, minor: 0 }), 5);
    expected.hard_link("/etc/shadow", "/etc/shadow-").unwrap();
    assert_eq!(listing(&tree.unwrap()).0, listing(&expected).0);
    for (entry, message) in [
        ("{ path = '/new', content = '' }", "give a `type` to add it"),
        ("{ path = '/bin/sh', content = '' }", "matches no regular file"),
        ("{ path = '/bin/ping', target = 'x' }", "matches no symlink"),
        ("{ path = '/bin/ping', content = '', major = 1 }", "`major` must be left out"),
    ] {
        assert_mentions(changed(entry).unwrap_err(), &["m.toml:1: ", message]);
    }
}

#[test]
fn entries_that_are_seldom_meant_give_a_warning() {
    let cases: [(&str, &[&str]); 13] = [
        ("path = '/bin/ping', type = 'file', mode = '4755'", &["emptied_file"]),
        ("path = '/bin/ping', type = 'file', size = 100", &["emptied_file"]),
        ("path = '/bin/ping', type = 'file', content = ''", &[]),
        ("path = '/bin/sh', type = 'file'", &["emptied_symlink"]),
        ("path = '/etc/shadow', type = 'file', content = 'x'", &["exposed_file"]),
        ("path = '/etc/shadow', type = 'file', content = 'x', mode = '600'", &[]),
        ("path = '/bin/*', type = 'file'", &["wildcard_in_new_name"]),
        ("path = '/{a,b}/c', type = 'dir'", &["wildcard_in_new_name"]),
        ("path = '/dev/tty[0-9]', type = 'fifo'", &["wildcard_in_new_name"]),
        ("path = '/bin/*', type = 'file', literal = true", &[]),
        ("path = '/bin/[', type = 'file'", &[]),
        (r"path = '/{x}/a\x2db/[', type = 'file'", &[]),
        ("path = '/opt/', type = 'file'", &["slash_after_file"]),
    ];
    for (keys, expected) in cases {
        let tree = changed(&format!("{{ {keys} }}")).unwrap();
        assert_eq!(Vec::from_iter(tree.warnings().map(|w| w.concern.kind())), expected, "{keys}");
    }
}
