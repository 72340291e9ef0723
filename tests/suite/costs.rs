//! Rule files that are long, or that imply much, under a cap on memory.

use crate::support::*;
use ext4img::{Manifest, Node, Options, Tree};

/// Runs `ext4img plan` with a quarter of the 2 GiB that the limits are meant for.
fn plan_capped(lab: &Lab, arguments: &str) -> Outcome {
    lab.sh(&format!("ulimit -v 524288; MALLOC_ARENA_MAX=1 ext4img plan --threads 2 {arguments}"))
}

#[test]
fn a_long_manifest_means_what_a_short_one_does() {
    let long = "a\"]\n[[entry]]\n".repeat(1000);
    let (mut tables, mut list) = (String::new(), "entry = [ # all\n".to_owned());
    for n in 0..3000 {
        let content = if n % 1000 == 999 { &long } else { "x" };
        tables += &format!(
            "# [\n[[ entry ]]\npath = '/f{n}'\ntype = 'file'\ncontent = '''{content}'''\n\n"
        );
        if n == 2000 {
            tables += "[filesystem]\nlabel = 'late'\n";
        }
        tables += &format!("  [entry.xattrs]\n'user.n' = '{n}'\n");
        list += &format!(
            "{{ path = '/f{n}', type = 'file', content = {content:?}, flags = [], xattrs.user.n = '{n}' }},\n"
        );
    }
    list += "]\n[filesystem]\nlabel = 'late'\n";
    for text in [tables, list] {
        let manifest = Manifest::parse("m.toml", &text).unwrap();
        let (mut tree, mut found) = (Tree::new(), Options::default());
        manifest.configure(&mut found).unwrap();
        manifest.apply(&mut tree).unwrap();
        assert_eq!(found, options("label=late"));
        let expected = (0..3000).map(|n| {
            let node = Node::file(if n % 1000 == 999 { &long[..] } else { "x" });
            (format!("/f{n}"), node.with_xattr("user.n", n.to_string()))
        });
        assert!(listing(&tree).0 == listing(&tree_of(expected)).0);

        let line_of = |part| 1 + text[..text.find(part).unwrap()].matches('\n').count();
        for (right, wrong) in [
            ("'/f2500'", "/f2500"),
            ("'/f2500'", "'/f1/x'"),
            ("'/f7'", "'/f7"),
            ("'/f2998'", "[7]"),
            ("'late'", "[[]]]"),
        ] {
            let result = Manifest::parse("m.toml", text.replacen(right, wrong, 1));
            let error = result.and_then(|manifest| manifest.apply(&mut Tree::new())).unwrap_err();
            assert_mentions(error, &[&format!("m.toml:{}: ", line_of(right))]);
        }
        let twice = Manifest::parse("m.toml", format!("{text}[filesystem]\n")).unwrap_err();
        assert_mentions(twice, &["duplicate"]);
    }
}

#[test]
fn a_long_manifest_is_not_parsed_in_one_piece() {
    let lab = Lab::new();
    let entries = (0..150_000)
        .map(|n| format!("[[entry]]\npath = '/{n}'\ntype = 'fifo'\nuid = 1\ngid = 2\n"));
    lab.write("m.toml", entries.collect::<String>());
    plan_capped(&lab, "--manifest m.toml").ok();
}

#[test]
fn the_paths_of_a_deep_tree_are_not_all_held_at_once() {
    let lab = Lab::new();
    let path = format!("/{}", "n".repeat(255)).repeat(2500);
    let rules = format!(
        "entry = [{{ path = '{path}', type = 'dir' }}, {{ path = '**/n*', recursive = true, uid = 1 }}]"
    );
    lab.write("m.toml", rules);
    lab.write("fc", "/.* u:r:t");
    plan_capped(&lab, "--manifest m.toml --file-contexts fc").ok();
}

#[test]
fn braces_may_list_many_names() {
    let names: Vec<_> = (0..100_000).map(|n| format!("f{}", 2 * n)).collect();
    let text = format!("[[entry]]\npath = '**/{{{}}}'\nremove = true", names.join(","));
    let mut tree = tree_of((0..5000).map(|n| (format!("/d/f{n}"), Node::file(""))));
    Manifest::parse("m.toml", text).unwrap().apply(&mut tree).unwrap();
    assert_eq!(tree.entries().count(), 2502);
    assert!(tree.get("/d/f4999").is_some());
}

#[test]
fn a_short_rule_cannot_fill_the_memory() {
    let lab = Lab::new();
    lab.write("table", "/p p 600 0 0 0 0 0 0 10000");
    lab.write(
        "m.toml",
        format!("[[entry]]\npath = '/*'\nxattrs.trusted.big = '{}'", "x".repeat(60_000)),
    );
    plan_capped(&lab, "--device-table table --manifest m.toml")
        .fails(1, &["m.toml:2: ", "256 MiB"]);
    lab.write(
        "table",
        (0..5000).map(|n| format!("/{n}{} d 755\n", "/a".repeat(4000))).collect::<String>(),
    );
    lab.sh("ulimit -v 2097152; ext4img plan --device-table table").fails(1, &["table:", "may add"]);
}

#[test]
fn more_rules_than_the_memory_allows_are_refused() {
    let lab = Lab::new();
    let table = |count: u32| format!("/p p 600 0 0 0 0 0 0 {count}");
    // Each entry implies a thousand directories.
    let manifest = |count: u32| -> String {
        let entry = |n| format!("[[entry]]\npath = '/{n}{}'\ntype = 'dir'\n", "/a".repeat(1000));
        (0..count).map(entry).collect()
    };
    for (option, fitting, too_many) in [
        ("--device-table", table(50_000), table(1_000_000)),
        ("--manifest", manifest(30), manifest(500)),
    ] {
        let script = format!("ulimit -d 65536; ext4img plan --threads 1 {option} rules");
        lab.write("rules", fitting);
        lab.sh(&script).ok();
        lab.write("rules", too_many);
        lab.sh(&script).fails(1, &["rules:", "limit of 64 MiB on this process's memory"]);
    }
}

/// So many patterns are matched through an index.
#[test]
fn many_names_to_remove_take_effect_in_turn() {
    let path = |n: u32| format!("/d{}/f{n}", n % 50);
    let removed = |names: &[String]| {
        let mut tree = tree_of((0..5000).map(|n| (path(n), Node::file(""))));
        let mut rules = ext4img::Rules::default();
        rules.remove = names.iter().map(|name| ext4img::Pattern::path(name).unwrap()).collect();
        rules.apply(&mut tree, &Default::default()).map(|()| tree)
    };
    let mut names = Vec::from_iter((0..2500).map(|n| format!("f{}", 2 * n)));
    names.extend(["d1/".into(), "*99".into()]);
    let tree = removed(&names).unwrap();
    for n in 0..5000 {
        assert_eq!(tree.get(path(n)).is_some(), n % 2 == 1 && n % 50 != 1 && n % 100 != 99, "{n}");
    }
    for gone in ["f2", "f51"] {
        let error = removed(&[&names[..], &[gone.into()]].concat()).unwrap_err();
        assert_mentions(error, &[&format!("`{gone}` matches nothing")]);
    }
}

/// Both branches pass several directories that are kept open, and few descriptors are allowed.
#[test]
fn deep_branches_are_not_confused() {
    let lab = Lab::new();
    lab.sh("for top in a b; do
            mkdir -p t/$top/$(yes d | head -600 | paste -sd / || true)
            find t/$top -type d | awk '{ print $0 > ($0 \"/f\"); close($0 \"/f\") }'
        done
        tar -C t -cf t.tar --format posix .; ext4img build t.tar -o expected; ulimit -n 48
        gone=a/$(yes d | head -300 | paste -sd / || true)/f
        ext4img build t -o new --threads 2; cmp new expected
        ext4img build t t --add t -o new --threads 2; ext4img verify new t --threads 2
        ext4img build t --exclude $gone -o new --threads 2; ext4img extract new -o out --threads 2
        ext4img build expected --exclude $gone -o again; cmp again new
        rm t/$gone; diff -r t out")
        .ok();
}
