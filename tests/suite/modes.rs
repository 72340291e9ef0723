//! Modes and ACLs in rules, judged by chmod and setfacl.

use crate::support::*;
use ext4img::{DeviceTable, Manifest, Node, Tree};

fn random_mode(rng: &mut Rng) -> String {
    let clause = |rng: &mut Rng| {
        let operator = |rng: &mut Rng| rng.pick(&["+", "-", "="]);
        if rng.one_in(4) {
            return format!("{}{:o}", operator(rng), rng.below(0o10000u16));
        }
        let mut clause = rng.pick(&["", "u", "g", "o", "a", "ug", "go", "uo"]).to_owned();
        for _ in 0..=rng.below(2) {
            clause += operator(rng);
            match rng.one_in(5) {
                true => clause += rng.pick(&["u", "g", "o"]),
                false => clause.extend("rwxXst".chars().filter(|_| rng.one_in(3))),
            }
        }
        clause
    };
    (0..=rng.below(2)).map(|_| clause(rng)).collect::<Vec<_>>().join(",")
}

/// Entries for the owner, the group and others if `whole`, and else for at most two of them.
fn random_acl(rng: &mut Rng, whole: bool, prefixes: &[&str]) -> String {
    let mut whom = if whole { vec!["u:", "group:", "o:"] } else { Vec::new() };
    let all = ["u:", "g:", "other:", "m:", "u:1000", "user:1001", "g:50", "group:7", "1002"];
    whom.extend((0..=rng.below(2)).map(|_| rng.pick(&all)));
    let permissions = ["r", "rw-", "xr", "-", "---", "w", "7", "5", "0", "rwx", "rX", "X"];
    // `setfacl --set` forgets who could execute before it reads an `X`.
    let permissions = &permissions[..permissions.len() - if whole { 2 } else { 0 }];
    let entry = |whom| format!("{}{whom}:{}", rng.pick(prefixes), rng.pick(permissions));
    whom.into_iter().map(entry).collect::<Vec<_>>().join(",")
}

/// A key of a manifest with its value, and the command that does the same.
fn random_step(rng: &mut Rng, directory: bool) -> (&'static str, String, String) {
    let (key, option) =
        if directory && rng.one_in(3) { ("default_acl", "-d") } else { ("acl", "") };
    let (key, value, command) = match rng.below(12) {
        0..4 => ("mode", random_mode(rng), "chmod --".into()),
        // Five digits make chmod set a directory's set-id bits too.
        4 => ("mode", format!("{:04o}", rng.below(0o10000u16)), "chmod 0".into()),
        5 => (key, random_acl(rng, true, &[""]), format!("setfacl {option} --set")),
        6 if directory => return ("default_acl", String::new(), "setfacl -k".into()),
        6 => return ("acl", String::new(), "setfacl -b".into()),
        7 if directory => {
            ("acl", random_acl(rng, false, &["", "d:", "default:"]), "setfacl -m".into())
        }
        _ => (key, random_acl(rng, false, &[""]), format!("setfacl {option} -m")),
    };
    let space = if command.ends_with('0') { "" } else { " " };
    (key, value.clone(), format!("{command}{space}{value}"))
}

#[test]
fn random_rules_do_what_chmod_and_setfacl_do() {
    let lab = Lab::new();
    let (mut make, mut script, mut manifest) = (String::new(), String::new(), String::new());
    for seed in seeds(0..100) {
        let rng = &mut Rng(seed);
        let directory = rng.one_in(2);
        let (command, mode) = (if directory { "mkdir" } else { ": >" }, rng.below(0o1000u16));
        make += &format!("{command} {seed}; chmod {:o} {seed}\n", mode | 0o500);
        for _ in 0..=rng.below(6) {
            let (key, value, command) = random_step(rng, directory);
            manifest += &format!("[[entry]]\npath = '/{seed}'\n{key} = '{value}'\n");
            script += &format!("{command} {seed}\n");
        }
    }
    lab.write("make", make);
    lab.write("script", &script);
    lab.sh("mkdir src; cd src; . ../make").ok();
    let mut ours = Tree::from_directory(lab.path("src")).unwrap();
    Manifest::parse("m.toml", manifest).unwrap().apply(&mut ours).unwrap();
    let report = "stat -c '%n %a' *; getfattr -d -m system.posix_acl -e hex *; chmod -R u+rwx .";
    let report = lab.sh(&format!("cd src; umask 0; . ../script; {report}")).ok().stdout;
    let (modes, acls) = report.split_once("# file: ").unwrap();
    assert_eq!(modes.lines().count(), seeds(0..100).count());
    let acls: std::collections::HashMap<_, _> =
        acls.split("# file: ").filter_map(|file| file.split_once('\n')).collect();
    for (name, mode) in modes.lines().filter_map(|line| line.split_once(' ')) {
        let found = &ours.get(name).unwrap().attributes;
        let own_acls = found.xattrs.iter().filter(|(name, _)| name.starts_with(b"system."));
        let own_acls = own_acls.map(|(name, value)| {
            let hex: String = value.iter().map(|byte| format!("{byte:02x}")).collect();
            format!("{}=0x{hex}\n", name.escape_ascii())
        });
        assert_eq!(
            (&format!("{:o}", found.mode)[..], own_acls.collect::<String>().trim()),
            (mode, acls.get(name).map_or("", |text| text.trim())),
            "{:#?}",
            script.lines().filter(|line| line.ends_with(&format!(" {name}"))).collect::<Vec<_>>()
        );
    }
}

fn after(keys: &str) -> ext4img::Result<u16> {
    let mut tree = tree_of([("/f", Node::file(""))]);
    Manifest::parse("m.toml", format!("[[entry]]\npath = '/f'\n{keys}"))?.apply(&mut tree)?;
    Ok(tree.get("/f").unwrap().attributes.mode)
}

#[test]
fn a_mode_may_be_written_as_stat_prints_it() {
    let lab = Lab::new();
    let script = ": > f; for m in 0 644 755 4755 2750 1777 6644 1666 7000 111; do
        chmod $m f; stat -c '%a %A' f; done";
    for line in lab.sh(script).ok().stdout.lines() {
        let (octal, listed) = line.split_once(' ').unwrap();
        let bare = &listed[1..];
        for form in
            [listed, bare, &format!("d{bare}"), &format!("{listed}+"), &format!("{listed}.")]
        {
            assert_eq!(
                format!("{:o}", after(&format!("mode = '{form}'")).unwrap()),
                octal,
                "{form}"
            );
        }
    }
}

#[test]
fn the_mode_follows_an_acl_that_is_given_as_bytes() {
    let value =
        "0200000001000700ffffffff02000600e803000004000000ffffffff10000600ffffffff20000000ffffffff";
    let keys = format!("xattrs = {{ 'system.posix_acl_access' = {{ hex = '{value}' }} }}");
    assert_eq!(after(&keys).unwrap(), 0o760);
}

#[test]
fn what_is_no_mode_and_no_id_is_refused_with_its_line() {
    for mode in ["-rw-r--r-", "-rwxrwxrwxx", "u+111", "=644+x", "+17777", "0o+7", "888", ""] {
        assert_mentions(after(&format!("mode = '{mode}'")).expect_err(mode), &["m.toml:3: "]);
    }
    for keys in ["uid = 4294967295", "gid = '4294967295'", "acl = 'u:4294967295:r'"] {
        assert_mentions(after(keys).expect_err(keys), &["m.toml:", "up to 4294967294"]);
    }
    for (row, message) in [("/d d +111 0 0", "octal"), ("/d d 755 4294967295 0", "4294967294")] {
        let result = DeviceTable::parse("t", row).and_then(|table| table.apply(&mut Tree::new()));
        assert_mentions(result.expect_err(row), &["t:1: ", message]);
    }
}
