//! Images that are damaged, or made to lead a write out of the directory. No kernel sees them.

use crate::support::*;
use ext4img::{Node, Tree};

/// Without checksums, so that a changed byte gets as far as it can.
fn victim() -> Vec<u8> {
    let mut tree = Tree::new();
    for (path, node) in [
        ("/top/AAAAAAAAAAAA", Node::symlink("../../outside")),
        ("/top/BBBBBBBBBBBB/file", Node::file("b").with_xattr("user.x", "x")),
        ("/top/CCCCCCCCCCCC", Node::file(Rng(1).bytes(3000))),
        ("/top/DDDDDDDDDDDD", Node::symlink("../../outside/canary")),
    ] {
        tree.insert(path, node).unwrap();
    }
    tree.hard_link("/top/DDDDDDDDDDDD", "/top/EEEEEEEEEEEE").unwrap();
    let options = options("block-size=1k size=min ^has_journal ^metadata_csum ^resize_inode");
    ext4img::plan(&tree, &options).unwrap().to_vec().unwrap()
}

fn renamed(mut image: Vec<u8>, letter: u8, name: &[u8]) -> Vec<u8> {
    let at = image.windows(12).position(|window| window == [letter; 12]).unwrap();
    image[at - 2] = name.len().try_into().unwrap();
    image[at..at + name.len()].copy_from_slice(name);
    image
}

const OUTSIDE: &str = "mkdir outside; echo safe >outside/canary
    look() { find outside -printf '%p %m %n %s %C@\\n'; ls -A; }";

#[test]
fn hostile_names_and_damage_are_errors_before_anything_is_written() {
    let lab = Lab::new();
    let refused = |change: &str, parts: &[&str]| {
        for output in ["out", "out.tar", "-"] {
            let script = format!(
                "rm -rf outside; {OUTSIDE}; cp victim.img a.img; {change}; before=$(look)
                ext4img extract a.img -o {output} || status=$?; test \"$(look)\" = \"$before\" || exit 9; exit $status"
            );
            let outcome = lab.sh(&script);
            assert_eq!(outcome.stdout, "", "{change}");
            outcome.fails(1, parts);
        }
    };
    for (letter, name, problem) in [
        (b'C', &b"../../gone"[..], "cannot be a name"),
        (b'C', b"AAAAAAAAAA/x", "cannot be a name"),
        (b'C', b"..\0", "cannot be a name"),
        (b'B', b"..", "cannot be a name"),
        (b'B', b".", "cannot be a name"),
        (b'B', b"", "cannot be a name"),
        (b'B', b"AAAAAAAAAAAA", "twice"),
        (b'C', b"DDDDDDDDDDDD", "twice"),
    ] {
        lab.write("victim.img", renamed(victim(), letter, name));
        refused(":", &["a.img: /top: ", problem]);
    }
    lab.write("victim.img", victim());
    for (request, parts) in [
        ("ln /top /top/BBBBBBBBBBBB/loop", ["/top/BBBBBBBBBBBB/loop", "reached again"]),
        ("sif /top/CCCCCCCCCCCC block[0] 0", ["a.img: /top/CCCCCCCCCCCC: ", "extent tree"]),
        ("sif /top/CCCCCCCCCCCC flags 0x80800", ["a.img: /top/CCCCCCCCCCCC: ", "encrypted"]),
        ("sif /top/BBBBBBBBBBBB flags 0x80800", ["a.img: /top/BBBBBBBBBBBB: ", "encrypted"]),
        ("sif /top/AAAAAAAAAAAA size 30", ["a.img: /top/AAAAAAAAAAAA: ", "target"]),
        ("sif /lost+found block[0] 0", ["a.img: /lost+found: ", "extent tree"]),
    ] {
        refused(&format!("debugfs -w -R '{request}' a.img >/dev/null 2>&1"), &parts);
    }
}

#[test]
fn random_damage_never_leads_out_of_the_directory() {
    let (directory, sound) = (tempfile::tempdir().unwrap(), victim());
    let places: Vec<_> =
        (2048..sound.len()).filter(|&at| sound[at] != 0 && sound[at] != 0xFF).collect();
    let places: Vec<_> =
        places.into_iter().filter(|&at| sound[at..].iter().take(40).any(|&b| b == 0)).collect();
    for seed in seeds(0..100) {
        let (mut image, mut rng) = (sound.clone(), Rng(seed));
        for _ in 0..4 {
            let at = (rng.pick(&places) + rng.pick(&[0, 0, 1, 2])).min(sound.len() - 1);
            let any = rng.bytes(1)[0];
            image[at] = rng.pick(&[b'/', b'.', 0, 2, 12, any, any]);
        }
        std::fs::write(directory.path().join(format!("{seed}.img")), image).unwrap();
    }
    let script = format!(
        "{OUTSIDE}; mkdir out; before=$(look)
        for image in *.img; do
            ./ext4img extract $image -o out --force -q && echo 0 || echo $?
        done
        chmod -R u+rwx out; test \"$(look)\" = \"$before\""
    );
    let statuses = as_ordinary_user(directory.path(), &script).ok().stdout;
    assert_eq!(std::collections::BTreeSet::from_iter(statuses.lines()), ["0", "1"].into());
}
