//! `--add`, with root's `cp -r` on a mounted filesystem as the judge.

use crate::support::*;
use ext4img::{Node, SourceOptions, Timestamp, Tree};
use judge::{Job, Kernel, Listing};

const LABEL: (&str, &[u8]) = ("security.selinux", b"system_u:object_r:shadow_t:s0\0");
const CAPABILITY: &[u8] = b"\x01\0\0\x02\0\x20\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// A small root filesystem whose owners and modes are not those of whoever runs the tests.
fn system() -> Tree {
    let mut tree = tree_of([
        ("/etc", Node::directory().with_owner(0, 7).with_mode(0o751)),
        ("/etc/shadow", Node::file("old\n").with_owner(0, 42).with_mode(0o640)),
        ("/etc/resolv.conf", Node::symlink("../run/resolv.conf")),
        ("/home/ada", Node::directory().with_owner(1000, 1000).with_mode(0o700)),
        ("/usr/bin/chage", Node::file("old\n").with_owner(0, 42).with_mode(0o2755)),
        ("/usr/bin/ping", Node::file("old\n").with_xattr("security.capability", CAPABILITY)),
        ("/usr/lib", Node::directory()),
        ("/lib", Node::symlink("usr/lib")),
        ("/dangling", Node::symlink("nowhere")),
    ]);
    tree.attributes_mut("/etc/shadow").unwrap().xattrs.set("user.note", "kept");
    tree.hard_link("/usr/bin/chage", "/usr/bin/expiry").unwrap();
    tree
}

#[test]
fn the_result_is_that_of_cp_run_by_root() {
    let mut tree = tree_with_command();
    add_program(&mut tree, &judge::find_tool("cp").unwrap());
    add_program(&mut tree, &judge::find_tool("getfattr").unwrap());
    let base = system();
    let mut first_names = std::collections::HashMap::new();
    for entry in base.entries() {
        let path = [b"/system", &entry.path[..]].concat();
        match first_names.insert(entry.id, path.clone()) {
            Some(first) => tree.hard_link(first, path).unwrap(),
            None => tree.insert(path, entry.node.clone()).unwrap(),
        }
    }
    // The script prints the two trees, with a line between them.
    let script = r#"cd $MNT; mkdir -p extras/etc extras/usr/bin extras/home/ada/.ssh extras/opt/tmp; cd extras
        for f in etc/shadow etc/new usr/bin/chage usr/bin/ping home/ada/.ssh/key opt/run; do echo $f > $f; done
        ln etc/new opt/linked; ln -s /etc/new opt/link; mkfifo opt/fifo; setfattr -n user.host -v 1 etc/new 2> /dev/null || true
        chmod 700 . home/ada/.ssh; chmod 600 home/ada/.ssh/key; chmod 1777 opt/tmp; chmod 775 opt/run etc
        cd ..; echo one > one; chown -hR 1234:1234 extras one
        ./ext4img build -q system --add extras --add one:/etc --add one:/lib/two --add extras/opt:srv -o made.img
        (umask 0; ./cp -r extras/. system; ./cp -r one system/etc; ./cp -r one system/lib/two; ./cp -r extras/opt system/srv)
        mkdir made; mount -o loop,ro made.img made
        show() { (cd $1; for path in $(find . ! -name lost+found | sort); do
            stat -c '%N %A %u:%g' $path; test -d $path || stat -c %h $path; test ! -f $path || cat $path
            $MNT/getfattr -h -d -m - $path; done); }
        show system; echo =====; show made; umount made"#;
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options("free=30M"));
    let seen = Kernel::available().run(&[Job::new(image, script)]).remove(0);
    let (by_cp, by_us) = seen.split_once("=====\n").unwrap();
    assert_eq!(by_us, by_cp);
    assert_mentions(
        by_us,
        &["-rw-r----- 0:42\n1\netc/shadow\n", "user.note", "-rwxr-sr-x 0:42\n2\nusr/bin/chage"],
    );
}

#[test]
fn labels_stay_times_follow_and_symlinks_give_way_to_files() {
    let mut lab = Lab::new();
    lab.sh("mkdir -p extras/{etc,lib}; cd extras; echo new | tee etc/{shadow,resolv.conf} lib/x
        setfattr -n user.host -v 1 etc/resolv.conf; chmod 4711 lib/x; chmod 604 etc/*
        find . -exec touch -d @77.5 {} +")
        .ok();
    let mut tree = system();
    tree.attributes_mut("/etc/shadow").unwrap().xattrs.set(LABEL.0, LABEL.1);
    let mut expected = tree.clone();
    tree.copy_from_host(lab.path("extras"), "/", &SourceOptions::default()).unwrap();

    let mut shadow = Node::file("new\n");
    shadow.attributes = expected.get("/etc/shadow").unwrap().attributes.clone();
    expected.insert("/etc/shadow", shadow).unwrap();
    expected.insert("/etc/resolv.conf", Node::file("new\n").with_mode(0o604)).unwrap();
    expected.insert("/usr/lib/x", Node::file("new\n").with_mode(0o4711)).unwrap();
    for path in ["/", "/etc", "/etc/shadow", "/etc/resolv.conf", "/usr/lib", "/usr/lib/x"] {
        expected.attributes_mut(path).unwrap().mtime = Timestamp::new(77, 500_000_000);
    }
    let (image, _) = lab.build(&tree, &options(""));
    lab.expect(image, listing(&expected));
    lab.judge();
    assert_eq!(tree.warnings().count(), 0);
}

#[test]
fn a_file_goes_into_a_directory_or_takes_the_name() {
    let lab = Lab::new();
    lab.sh("echo x > file; ln -s file link").ok();
    for (source, destination, made) in [
        ("file", "/", "/file"),
        ("file", "/etc", "/etc/file"),
        ("file", "lib", "/usr/lib/file"),
        ("file", "/new/", "/new/file"),
        ("file", "/new/.", "/new/file"),
        ("file", "./new//name", "/new/name"),
        ("file", "/dangling", "/dangling"),
        ("file", "/../../up", "/up"),
        ("link", "/etc", "/etc/link"),
    ] {
        let mut tree = system();
        tree.copy_from_host(lab.path(source), destination, &SourceOptions::default()).unwrap();
        let kind = tree.get(made).map(|node| &node.kind);
        assert!(
            matches!(kind, Some(ext4img::Kind::File(c)) if c.len() == 2),
            "{destination}: {kind:?}"
        );
    }
}

#[test]
fn a_directory_and_a_file_do_not_replace_each_other() {
    let lab = Lab::new();
    lab.sh("mkdir -p a b/etc/shadow c/dangling; touch a/home").ok();
    for (source, destination, message) in [
        ("a", "/", "a: /home: it is a directory"),
        ("b", "/", "b: /etc/shadow: it is not a directory"),
        ("c", "/", "c: /dangling: it is not a directory"),
        ("a/home", "/etc/shadow/", "its parent `shadow` is not a directory"),
    ] {
        let copied =
            system().copy_from_host(lab.path(source), destination, &SourceOptions::default());
        assert_mentions(copied.unwrap_err(), &[message]);
    }
}

#[test]
fn every_command_takes_it_between_the_sources_and_the_rules() {
    let mut lab = Lab::new();
    lab.sh("mkdir -p base/etc extras/cache; echo base > base/etc/a; echo 1 > extras/a; touch extras/cache/x
        echo 2 > 09:00; chmod 755 base extras extras/cache; chmod 644 base/etc/a extras/a 09:00
        printf '[[entry]]\\npath = \"/etc/b\"\\nuid = 9\\n' > m.toml")
        .ok();
    let content = "base --owner 5:6 --add extras:/etc --add 09:00:/etc/b --add 09:00 --exclude '/etc/cache/*' --manifest m.toml";
    let built = lab.ext4img(&format!("build {content} -o extras/out.img --json --strict")).json();
    assert_eq!(built, lab.ext4img(&format!("plan {content} -o extras/out.img --json")).json());
    lab.ext4img(&format!("verify extras/out.img {content}")).ok();
    lab.ext4img("verify extras/out.img --add extras").fails(1, &["differences"]);

    let (base, extras, all) =
        ["base", "extras", ""].map(|dir| Listing::of(&lab.path(dir)).0).into();
    let entry = |from: &std::collections::BTreeMap<Vec<u8>, judge::Entry>, path: &str, uid, gid| {
        judge::Entry { uid, gid, ..from[path.as_bytes()].clone() }
    };
    let mut etc = entry(&extras, "/", 5, 6);
    etc.mode = base[b"/etc".as_slice()].mode;
    let expected = [
        ("/", entry(&base, "/", 5, 6)),
        ("/09:00", entry(&all, "/09:00", 0, 0)),
        ("/etc", etc),
        ("/etc/a", entry(&extras, "/a", 5, 6)),
        ("/etc/b", entry(&all, "/09:00", 9, 0)),
        ("/etc/cache", entry(&extras, "/cache", 0, 0)),
    ];
    lab.expect(
        "extras/out.img",
        Listing(expected.map(|(path, entry)| (path.into(), entry)).into()),
    );
    lab.judge();
}

#[test]
fn mistakes_are_explained() {
    let lab = Lab::new();
    lab.sh("echo x > file; mkfifo fifo").ok();
    lab.ext4img("plan --add missing:/etc").fails(1, &["missing: ", "check the path"]);
    lab.ext4img("plan --add fifo").fails(1, &["fifo: ", "not a regular file"]);
    lab.ext4img("plan --add file:").fails(2, &["its place in the image"]);
    lab.ext4img("plan --add :/etc").fails(2, &["give a file or directory"]);
    lab.ext4img("build --add file -o file").fails(2, &["is an input too"]);
}

#[test]
fn new_content_takes_a_files_capabilities_with_a_warning() {
    let lab = Lab::new();
    lab.write("ping", "new\n");
    let mut tree = system();
    tree.copy_from_host(lab.path("ping"), "/usr/bin", &SourceOptions::default()).unwrap();
    assert!(tree.get("/usr/bin/ping").unwrap().attributes.xattrs.is_empty());
    let warnings: Vec<_> = tree.warnings().map(|w| (w.concern.kind(), w.path.as_deref())).collect();
    assert_eq!(warnings, [("removed_capabilities", Some(b"/usr/bin/ping".as_slice()))]);
}

#[test]
fn a_pipe_is_copied_as_a_file() {
    let lab = Lab::new();
    lab.sh("(seq 99999; head -c 3M /dev/zero) >f; touch -d @0 f; chmod 644 f
        ext4img build --add f:/etc/x -o expected; echo text >f.txt")
        .ok();
    for command in [
        "cat f | ext4img build --add /dev/stdin:/etc/x -o new",
        "ext4img build --add /dev/stdin:/etc/x -o new <f",
        "ext4img build --add <(cat f):/etc/x -o new",
        "cp f gone; exec 5<gone; rm gone; ext4img build --add /dev/fd/5:/etc/x -o new",
    ] {
        lab.sh(&format!("{command}; cmp new expected")).ok();
    }
    lab.sh("ext4img edit new --add /dev/stdin:/etc/x <<<text; ext4img cat new /etc/x | cmp - f.txt
        true | ext4img edit new --add /dev/stdin:/etc/x; ext4img cat new /etc/x | cmp - /dev/null")
        .ok();
    judge::fsck(&lab.path("new"));
    for twice in ["-", "--add /dev/stdin:/y"] {
        lab.sh(&format!("true | ext4img plan --add /dev/stdin:/x {twice}"))
            .fails(2, &["only once"]);
    }
}

#[test]
fn new_content_under_another_name_is_a_warning() {
    let lab = Lab::new();
    lab.sh("mkdir -p t/d apart; echo old | tee t/d/a t/d/c >t/alone; ln t/d/a t/d/b; ln t/d/c t/d/e; ln -s d t/link
        echo new >new; ext4img build t -o old")
        .ok();
    for (flags, expected) in [
        ("--add new:/d/a", Some(("/d/a: /d/b is", 1))),
        ("--add new:/link/a", Some(("/link/a: /d/b is", 1))),
        ("--add new:/d/b --add new:/d/c", Some(("/d/b (the first of 2): /d/a is", 2))),
        ("--add new:/alone", None),
    ] {
        let said = lab.ext4img(&format!("edit old {flags} -o out --json")).json();
        let warnings = said["warnings"].as_array().unwrap();
        assert_eq!(warnings.len(), expected.iter().len(), "{flags}");
        if let Some((message, count)) = expected {
            assert!(warnings[0]["kind"] == "shared_content" && warnings[0]["count"] == count);
            assert_mentions(&warnings[0]["message"], &[message]);
            lab.sh("for name in a b; do ext4img cat out d/$name | cmp - new; done").ok();
        }
    }
    lab.sh("mkdir apart/d; cp new apart/d/a; ext4img edit old apart --strict
        ext4img cat old d/a | cmp - new; ext4img cat old d/b | cmp - t/alone")
        .ok();
}

#[test]
fn chown_and_chmod_change_what_is_brought_as_the_tools_do() {
    let lab = Lab::new();
    lab.sh("mkdir -p root/{etc,srv} extra/srv/new; echo old >root/srv/old; echo new | tee token extra/srv/{old,new/f}
        ln -s f extra/srv/new/link; echo app:x:7:8::/: >root/etc/passwd; echo staff:x:9: >root/etc/group
        chmod -R u=rwX,go=rX root extra token; ext4img build root --owner 0:0 -o base.img")
        .ok();
    let show = "cd $MNT; stat -c '%n %u %g %a' . srv srv/old srv/new srv/new/* run run/token";
    let mut jobs = Vec::new();
    for (n, (owner, by_number, mode)) in [
        ("app", "7", "600"),
        ("app:", "7:8", "u=rwX,go="),
        (":staff", ":9", "g+w"),
        ("5:6", "5:6", "-r"),
    ]
    .into_iter()
    .enumerate()
    {
        let add = "--add extra --add token:/run/token";
        lab.sh(&format!(
            "ext4img edit base.img {add} -o {n}.plain; ext4img edit base.img {add} --chown {owner} --chmod {mode} -o {n}.img
            ext4img verify {n}.img root --owner 0:0 {add} --chown {owner} --chmod {mode}"
        ))
        .ok();
        let tools = format!(
            "cd $MNT; umask 0; chown -h {by_number} srv/old srv/new srv/new/* run/token
            chmod -- {mode} srv/old srv/new srv/new/f run/token; {show}"
        );
        jobs.push(judge::Job::new(lab.path(&format!("{n}.plain")), tools));
        jobs.push(judge::Job::new(lab.path(&format!("{n}.img")), show));
    }
    for pair in judge::Kernel::available().run(&jobs).chunks(2) {
        assert_eq!(pair[1], pair[0]);
    }
    for (flags, status, parts) in [
        ("--chown app", 2, ["--add"]),
        ("--add token:/ --chown nobody", 1, ["no user `nobody`"]),
        ("--add token:/ --chown 55:", 1, ["give a group"]),
        ("--add token:/ --chown a:b:c", 2, ["USER:GROUP"]),
        ("--add token:/ --chmod 999", 2, ["octal"]),
        ("--add token:/a --chmod 600 --add token:/b --chmod 644", 2, ["--manifest"]),
    ] {
        lab.ext4img(&format!("edit base.img {flags}")).fails(status, &parts);
    }
}
