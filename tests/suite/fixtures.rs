//! The catalogue keeps its promises, by the word of debugfs, e2fsck and the kernel.

use crate::support::*;
use ext4img::{Fixture, FixtureState};
use judge::{Job, Kernel};
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::PathBuf;

struct Built {
    name: String,
    image: PathBuf,
    expected: Value,
}

fn build(lab: &Lab, fixture: &Fixture) -> Built {
    let (name, built) = (fixture.name().to_owned(), fixture.build().unwrap());
    let image = lab.path(&format!("{name}.img"));
    built.write_file(&image).unwrap();
    Built { name, image, expected: serde_json::from_str(&built.expected().unwrap()).unwrap() }
}

fn build_all(lab: &Lab, state: FixtureState) -> Vec<Built> {
    Fixture::catalogue()
        .filter(|fixture| fixture.state() == state)
        .map(|fixture| build(lab, &fixture))
        .collect()
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

/// A script that prints what the kernel makes of `entries`, and what it must print.
fn questions(entries: &Value) -> (String, String) {
    let (mut script, mut answers) =
        ("cd $MNT; find . -exec printf %.0s. {} + | wc -c\n".to_owned(), String::new());
    answers += &format!("{}\n", each(entries).count());
    let quoted = |entry: &Value| format!(" '.{}'", entry["path"].as_str().unwrap());
    let paths = |kind: &str| -> String {
        each(entries).filter(|e| kind.is_empty() || e["type"] == kind).map(quoted).collect()
    };
    script += &format!(
        "set --{}; TZ=UTC stat -c '%i %a %u %g %h %s %X %Y %Z %y %t %T' \"$@\" | cut -d' ' -f1-9,11,13- | sed 's/ [0-9:]*\\./ /'\n",
        paths("")
    );
    for e in each(entries) {
        let mode = u16::from_str_radix(e["mode"].as_str().unwrap(), 8).unwrap();
        let numbers = ["uid", "gid", "links", "size"].map(|key| e[key].to_string()).join(" ");
        let times = ["atime", "mtime", "ctime"].map(|key| e[key]["seconds"].to_string()).join(" ");
        let [major, minor] = ["major", "minor"].map(|key| e[key].as_u64().unwrap_or(0));
        let nanoseconds = e["mtime"]["nanoseconds"].as_u64().unwrap();
        answers += &format!(
            "{} {mode:o} {numbers} {times} {nanoseconds:09} {major:x} {minor:x}\n",
            e["inode"]
        );
    }
    script += &format!(
        "set --{}; [ $# = 0 ] || sha256sum \"$@\" | grep -o '[0-9a-f]\\{{64\\}}'\n",
        paths("file")
    );
    each(entries)
        .filter_map(|e| e["sha256"].as_str())
        .for_each(|digest| answers += &format!("{digest}\n"));
    for e in each(entries) {
        let (path, kind) = (quoted(e), e["type"].as_str().unwrap());
        let letter = ["file", "dir", "symlink", "char", "block", "fifo", "socket"]
            .iter()
            .position(|k| *k == kind)
            .unwrap();
        script += &format!("test -{} {path}\n", &"fdLcbpS"[letter..=letter]);
        if let Some(target) = e["target"].as_str() {
            script += &format!("readlink {path}\n");
            answers += &format!("{target}\n");
        }
        for (name, value) in e["xattrs"].as_object().unwrap() {
            script += &format!("getfattr -h -e hex -n {name} {path} | sed -n 's/.*=//p'\n");
            answers += &format!("0x{}\n", value.as_str().unwrap());
        }
    }
    (script, answers)
}

/// The kernel mounts each image, which replays its journal, and must show its `entries`.
#[track_caller]
fn kernel_shows(lab: &Lab, fixtures: &[&Built], key: &str, mount_options: &str) {
    for kernel in [Kernel::available(), Kernel::Qemu].into_iter().enumerate() {
        let special = |built: &Built| {
            each(&built.expected["features"])
                .any(|f| ["casefold", "quota", "verity"].iter().any(|name| f == name))
        };
        let chosen: Vec<_> =
            fixtures.iter().filter(|built| usize::from(special(built)) == kernel.0).collect();
        let job = |built: &&&Built| {
            let copy = lab.path(&format!("{}.{key}", built.name));
            std::fs::copy(&built.image, &copy).unwrap();
            let mount_options = format!("noatime,{mount_options}");
            Job { mount_options, ..Job::new(copy, questions(&built.expected[key]).0) }
        };
        for (built, seen) in
            chosen.iter().zip(kernel.1.run(&chosen.iter().map(job).collect::<Vec<_>>()))
        {
            let answers = questions(&built.expected[key]).1;
            assert_eq!(
                seen.lines().zip(answers.lines()).find(|(a, b)| a != b),
                None,
                "{}",
                built.name
            );
            assert_eq!(seen.len(), answers.len(), "{}", built.name);
        }
    }
}

#[test]
fn the_recipes_in_the_guide_build() {
    let guide = include_str!("../../docs/fixtures.md");
    let recipes: Vec<_> =
        guide.split("```toml").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert_eq!(recipes.len(), 2);
    for recipe in recipes {
        Fixture::parse("guide.toml", recipe).unwrap().build().unwrap();
        let cramped =
            Fixture::parse("guide.toml", recipe.replace("\nfree", "\n#")).unwrap().build();
        if recipe.contains("[[transaction]]") {
            assert_mentions(cramped.unwrap_err(), &["guide.toml:", "set `free` and `free_inodes`"]);
        }
    }
}

#[test]
fn clean_fixtures_pass_e2fsck_and_the_kernel_shows_their_listing() {
    let lab = Lab::new();
    let mut all = build_all(&lab, FixtureState::Clean);
    assert!(all.len() >= 25);
    for built in &all {
        // e2fsck offers to flatten trees that are deeper than they need be.
        let thin = built.name == "extents-depth-5";
        judge::fsck_with(&built.image, if thin { &["-E", "no_optimize_extents"] } else { &[] });
    }
    // Hashing 4 GiB would take minutes in an emulator, so that file is read where it has data.
    let large = all.iter_mut().find(|built| built.name == "large-file").unwrap();
    let script = "for n in 524287 1048575; do dd if=$MNT/large bs=4k skip=$n count=2 2>/dev/null; done | sha256sum";
    let seen = Kernel::available().run(&[Job::new(&large.image, script)]).remove(0);
    let image = std::fs::read(&large.image).unwrap();
    let first =
        usize::try_from(large.expected["entries"][1]["extents"][0]["physical"].as_u64().unwrap())
            .unwrap();
    assert_mentions(seen, &[&sha256(&image[first * 4096..][..16_384])]);
    let mountable = |built: &&Built| !["block-64k", "large-file"].contains(&built.name.as_str());
    kernel_shows(&lab, &all.iter().filter(mountable).collect::<Vec<_>>(), "entries", "ro");
}

#[test]
fn debugfs_finds_every_block_where_the_listing_says() {
    let lab = Lab::new();
    for built in build_all(&lab, FixtureState::Clean) {
        let (mut requests, mut answers) = (String::new(), Vec::new());
        for entry in each(&built.expected["entries"]) {
            for extent in each(&entry["extents"]) {
                let [logical, physical, length] =
                    ["logical", "physical", "length"].map(|key| extent[key].as_u64().unwrap());
                for n in [0, length - 1] {
                    requests += &format!("bmap <{}> {}\n", entry["inode"], logical + n);
                    answers.push(format!(
                        "{}{}",
                        physical + n,
                        if extent["unwritten"] == true { " (uninit)" } else { "" }
                    ));
                }
            }
        }
        lab.write("requests", requests);
        let found = lab
            .sh(&format!("debugfs -f requests {}.img | grep -v ^debugfs", built.name))
            .ok()
            .stdout;
        assert_eq!(found.lines().collect::<Vec<_>>(), answers, "{}", built.name);
    }
}

#[test]
fn debugfs_confirms_the_promised_shapes() {
    let shapes: &[(&str, &str, &[&str])] = &[
        ("extents-depth-0", "extents /file", &[" 0/ 0   4/  4"]),
        ("extents-depth-1", "extents /file", &[" 1/ 1   5/  5"]),
        ("extents-depth-1", "extents /full", &[" 1/ 1  84/ 84"]),
        ("extents-depth-2", "extents /file", &[" 2/ 2  84/ 84"]),
        ("extents-depth-5", "extents /depth-3", &[" 3/ 3 "]),
        ("extents-depth-5", "extents /depth-4", &[" 4/ 4 "]),
        ("extents-depth-5", "extents /depth-5", &[" 5/ 5 "]),
        ("extents-longest", "extents /written", &[" 32768 \n"]),
        ("extents-longest", "extents /unwritten", &[" 32767 Uninit"]),
        ("unwritten-extents", "stat /mixed", &["(2-5[u])", "(12-15[u])"]),
        ("ext2-indirect", "stat /level-1", &["(IND)", "TOTAL: 3"]),
        ("ext2-indirect", "stat /level-2", &["(DIND)", "TOTAL: 6"]),
        ("ext2-indirect", "stat /level-3", &["(TIND)", "TOTAL: 10"]),
        ("ext2-revision-0", "stats", &["0 (original)"]),
        ("htree-1-level", "htree_dump /dir", &["Indirect levels: 0"]),
        ("htree-2-levels", "htree_dump /dir", &["Indirect levels: 1"]),
        ("htree-3-levels", "htree_dump /dir", &["Indirect levels: 2"]),
        ("htree-collisions", "htree_dump /dir", &["(**)"]),
        ("htree-tea", "htree_dump /dir", &["Hash Version: 2"]),
        ("htree-legacy", "htree_dump /dir", &["Hash Version: 0"]),
        ("htree-unsigned", "stats", &["unsigned_directory_hash"]),
        ("deleted-entries", "ls -d /dir", &["<13>", "b-deleted-00", "b-deleted-29"]),
        ("xattrs", "stat /in-inode", &["File ACL: 0\n", "user.a"]),
        ("xattrs", "stat /in-block", &["Blockcount: 8", "user.a"]),
        ("xattrs-own-inode", "stat /small", &["File ACL: 0\n", "Blockcount: 8"]),
        ("inline-data", "stat /file-128", &["Size of inline data: 128"]),
        ("inline-data", "stat /file-129", &["EXTENTS"]),
        ("inline-data", "stat /in-xattr", &["Size of inline data: 120"]),
        ("many-groups", "stats", &["Block not init", "Group 11:"]),
        ("journal-replay", "logdump", &["descriptor block", "sequence 2, type 2 (commit block)"]),
        ("journal-revoke", "logdump -a", &["revoke table", "Revoke FS block"]),
        ("journal-escaped", "logdump -a", &["(flags 0xb)"]),
        ("orphan-list", "stats", &["First orphan inode:"]),
        ("orphan-file", "stats", &["orphan_present"]),
    ];
    let lab = Lab::new();
    for (name, request, parts) in shapes {
        let image = Fixture::named(name).unwrap().build().unwrap().to_temp_file().unwrap();
        assert_mentions(debugfs(image.as_ref(), request), parts);
    }
    let built = build(&lab, &Fixture::named("extents-out-of-order").unwrap());
    let places = |n: usize| {
        Vec::from_iter(
            each(&built.expected["entries"][n]["extents"]).map(|e| e["physical"].as_u64()),
        )
    };
    assert!(
        places(2).iter().rev().is_sorted()
            && !places(3).is_sorted()
            && !places(3).iter().rev().is_sorted()
    );
}

#[test]
fn e2fsck_reports_the_named_damage() {
    let reports = [
        ("superblock", "Inode count in superblock is", "Superblock checksum does not match"),
        ("descriptor", "Inode table for group 0 is not in group", "checksums are invalid"),
        ("block-bitmap", "Block bitmap differences:  +", "does not match checksum"),
        ("inode-bitmap", "Inode bitmap differences:  +", "does not match checksum"),
        ("inode", "has invalid mode", "checksum"),
        ("extent-node", "has an invalid extent", "checksum"),
        ("directory-block", "directory corrupted", "checksum"),
        ("htree-node", "Problem in HTREE directory", "checksum"),
        ("xattr-block", "Extended attribute", "checksum"),
        ("directory-loop", "is a link to '.'", ""),
        ("extent-loop", "extent", ""),
        ("shared-block", "Multiply-claimed block", ""),
        ("link-count", "ref count is 2, should be 1", ""),
    ];
    let lab = Lab::new();
    let all = build_all(&lab, FixtureState::Corrupt);
    assert!(all.len() >= 12);
    for built in all {
        let damage = &built.expected["damage"][0];
        let (_, right, wrong) = reports.iter().find(|report| damage["kind"] == report.0).unwrap();
        let checked = lab.sh(&format!("e2fsck -fn {}.img 2>&1", built.name));
        assert_ne!(checked.status, Some(0), "{}", built.name);
        let said = if damage["checksum"] == "right" { right } else { wrong };
        assert_mentions(format!("{}: {}", built.name, checked.stdout), &[said]);
        let offset = usize::try_from(damage["offset"].as_u64().unwrap()).unwrap();
        assert_mentions(
            damage["new_hex"].as_str().unwrap(),
            &[&format!("{:02x}", std::fs::read(&built.image).unwrap()[offset])],
        );
    }
}

#[test]
fn the_kernel_and_e2fsck_recover_to_the_stated_result() {
    let lab = Lab::new();
    let all = build_all(&lab, FixtureState::NeedsRecovery);
    let journals: Vec<_> = all.iter().filter(|built| built.name.starts_with("journal")).collect();
    assert!(
        journals
            .iter()
            .all(|built| built.expected["entries"] != built.expected["entries_before_replay"])
    );
    kernel_shows(&lab, &journals, "entries_before_replay", "ro,noload");
    kernel_shows(&lab, &all.iter().collect::<Vec<_>>(), "entries", "rw");
    for built in &all {
        judge::fsck(&lab.path(&format!("{}.entries", built.name)));
        let repaired =
            lab.sh(&format!("e2fsck -fp {}.img 2>&1 || test $? = 1", built.name)).ok().stdout;
        assert_mentions(
            repaired,
            &[if built.name.starts_with("journal") {
                "recovering journal"
            } else {
                "Clearing orphaned inode"
            }],
        );
        judge::fsck(&built.image);
    }
    kernel_shows(&lab, &all.iter().collect::<Vec<_>>(), "entries", "ro");
}

#[test]
fn the_random_fixture_follows_its_seed() {
    let lab = Lab::new();
    let built = [1, 2, 3].map(|seed| {
        lab.ext4img(&format!("fixture random --seed {seed} -o {seed}.img --expect {seed}.json"))
            .ok();
        let expected: Value =
            serde_json::from_slice(&std::fs::read(lab.path(&format!("{seed}.json"))).unwrap())
                .unwrap();
        assert!(each(&expected["entries"]).filter(|entry| entry["type"] == "file").count() >= 10);
        judge::fsck(&lab.path(&format!("{seed}.img")));
        Built { name: seed.to_string(), image: lab.path(&format!("{seed}.img")), expected }
    });
    kernel_shows(&lab, &built.each_ref(), "entries", "ro");
    assert_eq!(BTreeSet::from(built.map(|built| built.expected["entries"].to_string())).len(), 3);
}

/// A change here changes the images that users' tests depend on.
#[test]
fn the_catalogue_is_listed_written_whole_and_pinned() {
    let lab = Lab::new();
    let list = lab.ext4img("fixture --list --json").json();
    assert!(each(&list).all(|row| row["description"].as_str().is_some_and(|text| text.len() > 10)));
    let states = BTreeSet::from_iter(each(&list).map(|row| row["state"].as_str().unwrap()));
    assert_eq!(states, BTreeSet::from(["clean", "corrupt", "needs-recovery"]));
    let found = lab
        .sh("ext4img fixture --all -o all; cd all; ls *.json | wc -l; sha256sum *.img")
        .ok()
        .stdout;
    assert_eq!(found, format!("{}\n{}", each(&list).count(), include_str!("fixtures.sha256")));
}

#[test]
fn a_recipe_of_ones_own() {
    let lab = Lab::new();
    lab.write(
        "own.toml",
        "[[entry]]\npath = '/f'\ntype = 'file'\nsize = 5\npattern = 'ab'\n
        [[damage]]\nkind = 'inode'\npath = '/f'\noffset = 2\nbytes = { hex = '0700' }\n",
    );
    lab.ext4img("fixture own.toml -o own.img").ok();
    judge::fsck(&lab.path("own.img"));
    assert_eq!(debugfs(&lab.path("own.img"), "cat /f"), "ababa");
    assert_mentions(debugfs(&lab.path("own.img"), "stat /f"), &["User:     7"]);
    lab.ext4img("fixture empty -o x --expect ./x").fails(2, &["another file"]);
    lab.ext4img("fixture htree-2-level -o x").fails(2, &["did you mean `htree-2-levels`?"]);
}

#[test]
fn shapes_that_cannot_be_are_refused_with_their_line() {
    let file = "[[entry]]\npath = '/f'\ntype = 'file'\n";
    let cases = [
        ("depth = 6", 4, "from 0 to 5"),
        ("extents = 5\ndepth = 0", 2, "`depth` is 0, and this content and these features give 1"),
        ("extents = 5\nsize = 10", 2, "`extents` is 5"),
        ("indirect = 1", 2, "needs it off"),
        ("holes = [[1, 2]]", 2, "whole blocks"),
        ("size = '2G'\nseed = 1", 2, "1 GiB"),
        ("levels = 1", 4, "`levels` must be left out"),
        ("repeat = 2", 1, "{n}"),
        ("deleted = true", 2, "hardlink"),
        ("[[damage]]\nkind = 'xattr-block'\npath = '/f'", 4, "has no xattr block"),
        ("[[damage]]\nkind = 'inode'\npath = '/g'", 4, "has no `/g`"),
        ("[[damage]]\nkind = 'inodes'", 5, "did you mean `inode`?"),
        (
            "[[transaction]]\n[[transaction.entry]]\npath = '/g'\ntype = 'file'\nextents = 5\ndepth = 0",
            6,
            "`depth` is 0",
        ),
        ("orphan = true\n[[entry]]\npath = '/f'\ntype = 'dir'", 2, "cannot be unlinked"),
        ("[[transaction]]\n[filesystem]\nprofile = 'ext2'", 4, "has_journal"),
    ];
    for (rest, line, message) in cases {
        let built =
            Fixture::parse("r.toml", format!("{file}{rest}")).and_then(|fixture| fixture.build());
        assert_mentions(built.expect_err(rest), &[&format!("r.toml:{line}: "), message]);
    }
}

#[test]
fn recipes_that_take_names_away_list_what_is_left() {
    let files = "[[entry]]\npath = '/d/f{n}'\ntype = 'file'\ncontent = 'x'\nrepeat = 60\n";
    let remove = "[[transaction]]\n[[transaction.entry]]\npath = '/d'\nremove = true\n";
    let link = "[[entry]]\npath = '/h/'\ntype = 'hardlink'\ntarget = '/d/f00'\ndeleted = true\n";
    let lab = Lab::new();
    let built = [("ext3", remove), ("ext4", remove), ("ext2", link)].map(|(profile, rest)| {
        let recipe = format!("[filesystem]\nprofile = '{profile}'\nsize = '16M'\n{files}{rest}");
        build(&lab, &Fixture::parse(profile, recipe).unwrap())
    });
    for Built { name, image, .. } in &built {
        lab.sh(&format!("e2fsck -p -E journal_only {name}.img")).ok();
        judge::fsck(image);
    }
    kernel_shows(&lab, &built.each_ref(), "entries", "ro");
}

#[test]
fn a_link_too_many_counts_from_the_names_that_are_left() {
    let lab = Lab::new();
    let recipe = "[[entry]]\npath = '/f'\ntype = 'file'\n
        [[entry]]\npath = '/g'\ntype = 'hardlink'\ntarget = '/f'\ndeleted = true\n
        [[damage]]\nkind = 'link-count'\npath = '/f'\n";
    build(&lab, &Fixture::parse("links", recipe).unwrap());
    assert_mentions(lab.sh("e2fsck -fn links.img").stdout, &["ref count is 2, should be 1"]);
}
