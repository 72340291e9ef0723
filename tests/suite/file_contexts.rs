//! SELinux labels.

use crate::support::*;
use ext4img::{Device, FileContexts, Kind, Node, Tree};
use judge::{Job, Kernel};
use proptest::prelude::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

const XATTR: &str = "security.selinux";

/// matchpathcon follows the host's symlinks, so the paths here are ones that no host has.
const POLICY: &str = r"
/.* u:r:default:s0
# An exact path wins wherever it stands.
/sw/bin/exact\.sh u:r:exact:s0
/ -d u:r:root:s0
/lost\+found -d u:r:lost:s0
/sw/bin/early.* u:r:shadowed:s0
/sw(/.*)? u:r:sw:s0
/sw/bin/.* -- u:r:bin:s0-s15:c0.c1023
/sw/(.*/)?lib[^/]*\.so(\.[0-9]+)* -- u:r:lib:s0
/sw/tmp/.* <<none>>
/sw/caf\xe9 u:r:latin:s0
/sw/two.. u:r:bytes:s0
/sw/[[:digit:]]{2,3} u:r:digits:s0
/sw/[][&&~~]x u:r:brackets:s0
/sw/{a}\<\d u:r:braces:s0
/sw/(?i)case u:r:case:s0
/sw/left|/right u:r:branch:s0
/kinds/.* -- u:r:file:s0
/kinds/.* -d u:r:dir:s0
/kinds/.* -l u:r:link:s0
/kinds/.* -c u:r:char:s0
/kinds/.* -b u:r:block:s0
/kinds/.* -p u:r:pipe:s0
/kinds/.* -s u:r:socket:s0
/people/.* u:r:people:s0
/not/in/the/image u:r:unused:s0
";

const COMPANIONS: [(&str, &str); 4] = [
    ("homedirs", "/people/[^/]+/.+ u:r:home:s0\n"),
    ("local", "/people/ada/mine.* u:r:local:s0\n/sw/bin/exa.* u:r:local:s0\n"),
    ("subs", "/mine /sw64\n/jail /\n"),
    ("subs_dist", "# Later lines win.\n/sw64/k /people\n/sw64 /sw\n/sw64/j /kinds\n"),
];

const FILES: &[u8] = b"/sw/bin/exact.sh /sw/bin/exactxsh /sw/bin/early /sw/bin/dir/x /swift \
    /sw/libc.so.6 /sw/a/b/libz.so /sw/libz.sox /sw/tmp/x /sw/caf\xe9 /sw/\xff\xfe /sw/two\xc3\xa9 \
    /sw/two\xc3\xa9\xc3\xa9 /sw/bin/new\nline /sw/12 /sw/12\n /sw/1234 /sw/&x /sw/[x /sw/]x /sw/~x \
    /sw/{a}<1 /sw/CaSe /sw/leftover /sw/x/right /right /kinds/f /people/ada/x /people/ada/mine \
    /mine/bin/x /miner/bin/x /sw64/k/libk.so /sw64/j/x /jail/sw/bin/exact.sh";

fn label_of(tree: &Tree, path: &str) -> Option<String> {
    let label = tree.get(path).unwrap().attributes.xattrs.get(XATTR)?;
    Some(String::from_utf8_lossy(label).into())
}

#[test]
fn the_kernel_finds_the_labels_that_matchpathcon_gives() {
    let mut lab = Lab::new();
    lab.write("fc", POLICY);
    COMPANIONS.iter().for_each(|(suffix, text)| lab.write(&format!("fc.{suffix}"), text));
    let mut tree = tree_of(FILES.split(|&byte| byte == b' ').map(|path| (path, Node::file(""))));
    let device = Device { major: 1, minor: 3 };
    let link = Kind::Symlink(b"f"[..].into());
    let (char, block) = (Kind::CharDevice(device), Kind::BlockDevice(device));
    for (n, kind) in
        [Kind::Directory, link, char, block, Kind::Fifo, Kind::Socket].iter().enumerate()
    {
        tree.insert(format!("/kinds/{n}"), Node::new(kind.clone())).unwrap();
    }
    let mut unlabelled = tree.clone();
    unlabelled.insert("/lost+found", Node::directory().with_mode(0o700)).unwrap();
    let mut expected = listing(&unlabelled);
    // Labelled or not, it has the date of the filesystem, which is 2000-01-01 by default.
    expected.0.get_mut(&b"/lost+found"[..]).unwrap().mtime = (946_684_800, 0);
    for (path, entry) in &mut expected.0 {
        let kind = match entry.kind {
            judge::Kind::Dir => "dir",
            judge::Kind::File { .. } => "file",
            judge::Kind::Symlink(_) => "lnk_file",
            judge::Kind::Char(..) => "chr_file",
            judge::Kind::Block(..) => "blk_file",
            judge::Kind::Fifo => "pipe",
            judge::Kind::Socket => "sock_file",
        };
        let mut command = judge::tool("matchpathcon");
        command.args(["-nN", "-m", kind, "-f"]).arg(lab.path("fc")).arg(OsStr::from_bytes(path));
        let label = judge::run(&mut command).replace('\n', "\0");
        if label != "<<none>>\0" {
            entry.xattrs.insert(XATTR.into(), label.into());
        }
    }
    FileContexts::read(lab.path("fc")).unwrap().apply(&mut tree).unwrap();
    let (image, _) = lab.build(&tree, &options(""));
    lab.expect(image, expected);
    lab.judge();
}

#[test]
fn a_file_takes_the_label_of_its_first_name_that_has_one() {
    let old = || Node::file("").with_xattr(XATTR, "u:r:old\0");
    let mut tree = tree_of([("/c", old()), ("/a-kept", old())]);
    tree.hard_link("/c", "/b").unwrap();
    tree.hard_link("/c", "/a").unwrap();
    let policy = FileContexts::parse("fc", "/a.* <<none>>\n/b u:r:b\n/c u:r:c").unwrap();
    policy.apply(&mut tree).unwrap();
    assert_eq!(label_of(&tree, "/c").unwrap(), "u:r:b\0");
    assert_eq!(label_of(&tree, "/a-kept").unwrap(), "u:r:old\0");
    assert_eq!(label_of(&tree, "/"), None);
}

#[test]
fn files_make_one_policy_and_a_manifest_has_the_last_word() {
    let lab = Lab::new();
    lab.write("table", "/dev d 755\n/dev/null c 666 0 0 1 3\n/dev/bare p 600\n/dev/set p 600");
    lab.write("plat", "#line 1 \"fc\"\n/.*\tu:object_r:rootfs:s0\n/dev/null u:object_r:null:s0");
    lab.write("vendor", "/dev/.* u:object_r:device:s0");
    lab.write("odm", "/(odm|vendor/odm)(/.*)? u:object_r:odm:s0");
    lab.write(
        "m.toml",
        r#"entry = [
            { path = "/odm/new", type = "file" },
            { path = "/odm/own", type = "file", xattrs = { security.selinux = "u:r:own" } },
            { path = "/dev/set", xattrs = { security.selinux = "u:r:set" } },
            { path = "/dev/bare", xattrs = { security.selinux = false } },
        ]"#,
    );
    let policy = "--file-contexts plat --file-contexts vendor --file-contexts odm";
    lab.ext4img(&format!("build --manifest m.toml {policy} --device-table table -o out.img")).ok();
    judge::fsck(&lab.path("out.img"));
    let script = r#"cd $MNT; for f in lost+found dev/* odm odm/*; do
        echo $f $(getfattr --only-values -n security.selinux $f 2>/dev/null | tr '\0' @); done"#;
    let expected = "lost+found u:object_r:rootfs:s0@\ndev/bare\ndev/null u:object_r:null:s0@\n\
        dev/set u:r:set\nodm u:object_r:odm:s0@\nodm/new u:object_r:odm:s0@\nodm/own u:r:own\n";
    assert_eq!(Kernel::available().run(&[Job::new(lab.path("out.img"), script)]), [expected]);
    lab.ext4img(&format!("plan {policy} --device-table table")).fails(1, &["odm:1: no line"]);
}

#[test]
fn labels_do_not_change_the_date_of_lost_and_found() {
    let lab = Lab::new();
    lab.write("fc", "/.* u:r:t");
    for environment in ["", "SOURCE_DATE_EPOCH=1600000000"] {
        lab.sh(&format!(
            "{environment} ext4img build -o plain.img
            {environment} ext4img build --file-contexts fc -o labelled.img
            {environment} ext4img verify labelled.img --file-contexts fc"
        ))
        .ok();
        let [plain, labelled] = ["plain.img", "labelled.img"].map(|image| {
            let report = debugfs(&lab.path(image), "stat /lost+found");
            report.lines().find(|line| line.contains("mtime")).unwrap().to_owned()
        });
        assert_eq!(plain, labelled);
    }
}

#[test]
fn the_way_a_policy_was_saved_does_not_matter() {
    let lab = Lab::new();
    lab.sh("mkdir -p root/sw/{bin,tmp}; touch root/sw/{bin,tmp}/exact.sh").ok();
    assert_saving_does_not_matter(&lab, POLICY, "root --file-contexts rules");
}

#[test]
fn compiled_files_and_bad_companions_are_refused_before_any_source_is_read() {
    let lab = Lab::new();
    lab.write("fc", POLICY);
    judge::run(judge::tool("sefcontext_compile").arg(lab.path("fc")));
    lab.ext4img("plan missing --file-contexts fc.bin").fails(1, &["compiled", "give the text"]);
    lab.write("fc.subs", "/a /b\n/c\n");
    lab.ext4img("plan missing --file-contexts fc").fails(1, &["fc.subs:2: ", "two paths"]);
    lab.write("fc.local", "\n\n/a\n");
    lab.ext4img("plan missing --file-contexts fc").fails(1, &["fc.local:3: "]);
}

#[test]
fn mistakes_are_reported_with_their_line() {
    let cases = [
        ("/.*", 1, "this has 1"),
        ("/my file -- u:r:t", 1, "this has 4"),
        ("/.* u:r:t\n\n/a -f u:r:t", 3, "`-f` is no file type"),
        ("/a --", 1, "`--` is no context"),
        ("/a bin_t", 1, "user:role:type"),
        ("/a gen_context(u:r:t,s0)", 1, "not its source"),
        ("/café u:r:t", 1, "`\\xc3\\xa9`"),
        ("/a( u:r:t", 1, "unclosed group"),
        ("/a\\ u:r:t", 1, "backslash at the end"),
        ("/(?!a).* u:r:t", 1, "look-around"),
        ("/(a)\\1 u:r:t", 1, "backreferences"),
        ("/data/** u:r:t", 1, "any text is `.*`"),
        ("*/a u:r:t", 1, "nothing that can be repeated"),
        ("/[:alpha:] u:r:t", 1, "like [[:alpha:]]"),
        ("/a*+ u:r:t", 1, "possessive"),
        ("/a{2}+ u:r:t", 1, "possessive"),
        ("/(?>a) u:r:t", 1, "cannot be used as an expression"),
        ("/a(?R)? u:r:t", 1, "recursion"),
        ("/[+--] u:r:t", 1, "`--` in brackets"),
        ("\n/(.{9999}){9999} u:r:t", 2, "lower its repeat counts"),
        ("# Android\n/system(/.*)? u:r:t", 2, "no line of this file matches"),
        ("", 1, "no line of this file matches"),
    ];
    for (text, line, message) in cases {
        let result = FileContexts::parse("fc", text).and_then(|fc| fc.apply(&mut Tree::new()));
        assert_mentions(result.expect_err(text), &[&format!("fc:{line}: "), message]);
    }
}

#[test]
fn a_line_that_cannot_match_gives_a_warning() {
    let mut tree = Tree::new();
    let policy = FileContexts::parse("fc", "/.* u:r:t\n.*x u:r:t\n\"/a(/.*)?\" u:r:t\nb u:r:t");
    policy.unwrap().apply(&mut tree).unwrap();
    assert_mentions(tree.warnings().next().unwrap(), &["fc:3 (the first of 2): ", "never match"]);
}

#[test]
fn random_expressions_mean_what_they_do_to_libselinux() {
    #[rustfmt::skip]
    const PIECES: [&str; 44] = [
        "a", "a", "b", "/", "1", "-", ".", ".*", "*", "+", "?", "{2}", "{1,}", "{,2}", "(", ")", "(a|b1)",
        "(/.*)?", "(?:a/)", "(?i)", "(?x)", "(?u)", "|", "^", "$", r"\b", r"\d", r"\w", r"\.", r"\Z", "[",
        "]", "[^/]", "[]-b]", "[a-]", "[--1]", "[[:alpha:]]", "[[:foo:]]", "[:a:]", "[[.a.]]", "[a&&b]",
        r"\x61", r"\u0061", "}",
    ];
    let names = ["a", "b", "A", "1", "aa", "ab", "b1", "a.", "-", "_", "]", "a{,2}", "a1", "11"];
    let paths = names.iter().flat_map(|name| [format!("/zz/{name}"), format!("/zz/{name}/a")]);
    let paths: Vec<_> = paths.collect();
    let lab = Lab::new();
    for seed in seeds(0..4) {
        let rng = &mut Rng(seed);
        let mut policy = String::new();
        // Enough of them share a prefix to be indexed.
        for n in 0..150 {
            let expression: String = (0..=rng.below(4)).map(|_| rng.pick(&PIECES)).collect();
            let line = format!("/zz/{expression} u:r:t{n}:s0\n");
            let is_broad =
                || [".*", "|", ".+", "[^/]", "(/"].iter().any(|part| line.contains(part));
            let is_new = !policy.contains(&format!("/zz/{expression} "));
            if is_new && (n < 30 || !is_broad()) && FileContexts::parse("fc", &line).is_ok() {
                policy += &line;
            }
        }
        policy += "/ u:r:root:s0\n";
        lab.write("fc", &policy);
        // It refuses a file in which PCRE cannot compile some line.
        let compiled = lab.sh("sefcontext_compile -o compiled fc");
        assert_eq!(compiled.status, Some(0), "{seed}: {}\n{policy}", compiled.stderr);
        let mut tree = tree_of(paths.iter().map(|path| (path, Node::directory())));
        FileContexts::parse("fc", &policy).unwrap().apply(&mut tree).unwrap();
        let mut command = judge::tool("matchpathcon");
        let theirs = judge::run(command.args(["-nN", "-f"]).arg(lab.path("fc")).args(&paths));
        assert_eq!(theirs.lines().count(), paths.len());
        for (path, theirs) in paths.iter().zip(theirs.lines()) {
            let ours = label_of(&tree, path).unwrap_or("<<none>>".into());
            assert_eq!(ours.trim_end_matches('\0'), theirs, "{seed}: {path}\n{policy}");
        }
    }
}

proptest! {
    #[test]
    fn any_text_is_applied_or_refused_with_a_line(
        text in r"([/ax.*+?|(){}\[\]^$\\:,1<&-]{1,10} (-d )?u:r:t\n){1,2}|\PC{0,20}"
    ) {
        let mut tree = tree_of([("/a/x", Node::file(""))]);
        let result = FileContexts::parse("fc", text).and_then(|fc| fc.apply(&mut tree));
        prop_assert!(matches!(result, Ok(()) | Err(ext4img::Error::Line { .. })), "{result:?}");
    }
}
