//! The commands that read: `ls`, `cat`, `verify`, `diff` and `inspect`.

use crate::support::*;

/// A tree in `t` and its image in `a`.
fn built() -> Lab {
    let lab = Lab::new();
    lab.sh(r"mkdir -p t/d; echo NEEDLE > t/d/f; ln t/d/f t/h; ln -s /d t/l; ln -s o t/o; touch t/$'e\e[2J\xff'
        chmod 4754 t/h; find t -exec touch -hd @1709208000 {} +; ext4img build t -o a --owner 5:6").ok();
    lab
}

#[track_caller]
fn differs(outcome: Outcome, parts: &[&str]) -> String {
    assert_eq!(outcome.status, Some(1), "{}{}", outcome.stdout, outcome.stderr);
    assert_mentions(&outcome.stdout, parts);
    outcome.stdout
}

#[test]
fn ls_and_cat() {
    let lab = built();
    assert_eq!(lab.ext4img("ls a").ok().stdout, "d\ne\\u{1b}[2J\\xff\nh\nl\nlost+found\no\n");
    assert_eq!(
        lab.ext4img("ls -lR a /l/").ok().stdout,
        "-rwsr-xr--   2     5     6          7 2024-02-29 12:00:00 /l/f\n"
    );
    assert_eq!(lab.ext4img("ls a --json").json()[1]["path_hex"], "2f651b5b324aff");
    assert_eq!(lab.ext4img("ls a lost+found --json").json(), serde_json::json!([]));
    assert_eq!(lab.ext4img("cat a ../l/../l/f").ok().stdout, "NEEDLE\n");
    lab.ext4img("cat a o").fails(1, &["too many levels"]);
    lab.ext4img("cat a d").fails(1, &["a: d: a directory, not a regular file"]);
    lab.ext4img("ls a none").fails(1, &["none: no such file"]);
    lab.ext4img("inspect t").fails(1, &["regular file or a block device"]);
    lab.ext4img("cat a").fails(2, &["PATH"]);
}

#[test]
fn every_command_takes_an_offset() {
    let lab = built();
    lab.sh("{ head -c 1M /dev/zero; cat a; echo more; } > disk; ext4img diff a disk --offset 0,1M
        for c in ls inspect verify; do ext4img $c disk --offset 1M; done; ext4img cat disk h --offset 1M").ok();
    lab.ext4img("ls disk").fails(1, &["--offset"]);
}

#[test]
fn verify_names_each_difference() {
    let lab = built();
    lab.sh(
        "ext4img verify a t --owner 5:6; tar cf t.tar -C t .; ext4img verify a t.tar --owner 5:6",
    )
    .ok();
    lab.sh("export SOURCE_DATE_EPOCH=1000; ext4img build t -o old; ext4img verify old t").ok();
    differs(lab.ext4img("verify old t"), &["/d: mtime 1709208000 -> 1000"]);
    lab.sh("sed s/NEEDLE/NEEDlE/ a > b; ext4img verify b").ok();
    assert_eq!(
        differs(lab.ext4img("verify b t --owner 5:6"), &[]),
        "/d/f: content differs at byte 4\n"
    );
    lab.sh("touch t/new; rm t/o; cp --remove-destination t/d/f t/h; chmod 600 t/d/f; setfattr -n user.a t/d").ok();
    differs(
        lab.ext4img("verify a t --owner 5:7"),
        &[
            "/new: missing from the image",
            "/o: only in the image",
            "/h: hard link to nothing -> /d/f",
            "/d/f: mode 0600 -> 4754",
            "owner 5:7 -> 5:6",
            "/d: xattr user.a removed",
        ],
    );
}

#[test]
fn verify_checks_backups_and_refuses_unknown_features() {
    let lab = Lab::new();
    lab.sh("ext4img build -o a --size 20M -b 1024").ok();
    for (block, structure) in [(8193, "backup superblock"), (8194, "backup descriptor")] {
        lab.sh(&format!("cp a b; printf x | dd of=b bs=1024 seek={block} conv=notrunc")).ok();
        differs(lab.ext4img("verify b"), &[&format!("{structure} at block {block}")]);
    }
    lab.sh("debugfs -w -R 'feature dirdata' a; ext4img ls a")
        .fails(1, &["dirdata, which ext4img cannot read"]);
}

#[test]
fn verify_notes_that_a_tool_wrote_no_backups_and_compares() {
    let lab = Lab::new();
    lab.sh("mkdir t; seq 9999 > t/f; touch -d @1709208000 t/f t
        ext4img build t -o a --size 20M -b 1024; e2image -ra a copied
        ext4img build t -o m --size 200M -b 1024 -O meta_bg,^resize_inode; e2image -ra m meta
        genext2fs -b 20000 generated")
        .ok();
    for (image, sources) in [("copied", "t"), ("meta", "t"), ("generated", "")] {
        judge::fsck(&lab.path(image));
        let found = lab.ext4img(&format!("verify {image} {sources} --json")).json();
        assert_eq!(found["notes"][0]["kind"], "no_backups", "{image}");
        assert_eq!(found["compared"], !sources.is_empty(), "{image}");
    }
    assert_eq!(lab.ext4img("verify a --json").json()["notes"], serde_json::json!([]));
    differs(lab.sh("echo >> t/f; ext4img verify copied t"), &["note: it has no backup", "/f: "]);
    // One backup among several that is zeros has been wiped.
    lab.sh("dd if=/dev/zero of=m bs=1024 seek=8193 count=1 conv=notrunc").ok();
    differs(lab.ext4img("verify m"), &["backup superblock at block 8193"]);
}

#[test]
fn diff_gives_the_causes() {
    let lab = built();
    let again = |change: &str, options: &str| {
        lab.sh(&format!(
        "rm -rf u; cp -a t u; {change}; ext4img build -q u -o b --owner 5:6 {options}; ext4img diff a b"))
    };
    assert_eq!(again(":", "").ok().stdout, "");
    differs(again("touch u/h", ""), &["Times alone", "/d/f: mtime", "SOURCE_DATE_EPOCH"]);
    differs(
        again(":", "-L x -U random -O inline_data"),
        &["label `` -> `x`", "inline_data off -> on", "UUID and hash seed"],
    );
    let text = differs(
        again("echo needle > u/h; rm u/o; touch u/a; chmod 700 u/d", ""),
        &[
            "Paths added",
            "Paths removed",
            "/d/f: content differs at byte 0",
            "/d: mode",
            "Placement alone",
        ],
    );
    assert!(!text.contains("SOURCE_DATE_EPOCH"), "{text}");
    differs(
        lab.sh("cp a b; printf x | dd of=b bs=1 seek=5 conv=notrunc; ext4img diff a b"),
        &["byte 5, in block 0"],
    );
}

#[test]
fn plan_shows_what_inspect_finds() {
    let lab = built();
    let options = "t --size 3G -L '<a>&'";
    lab.sh(&format!(
        "ext4img build {options} -o b; ext4img plan {options} --svg plan.svg > plan
        ext4img inspect b --svg b.svg | grep -v ^State | cmp - plan; cmp plan.svg b.svg
        python3 -c 'import xml.dom.minidom as m; m.parse(\"b.svg\")'"
    ))
    .ok();
    assert_mentions(
        lab.sh("cat plan b.svg").ok().stdout,
        &["Inode tables", "Map, ", "CRC-32C on all metadata", "&lt;a&gt;&amp;"],
    );
    let found = lab.ext4img("inspect b --json").json();
    let total: u64 =
        found["space_bytes"].as_object().unwrap().values().filter_map(|v| v.as_u64()).sum();
    assert_eq!((total, &found["backup_groups"]), (3 * GIB, &serde_json::json!([1, 3, 5, 7, 9])));
    lab.sh("ln b link; ext4img inspect b --svg link").fails(2, &["is an input too"]);
}

#[test]
fn verify_finds_a_block_out_of_place_in_its_cluster() {
    let lab = built();
    lab.sh(r#"ext4img build t -o b -O bigalloc; ext4img verify b
        debugfs -w -R "sif h block[5] $(($(debugfs -R 'bmap h 0' b) + 1))" b"#)
        .ok();
    differs(lab.ext4img("verify b"), &["place in its cluster"]);
}

#[test]
fn verify_finds_damage_that_no_fixture_has() {
    let lab = Lab::new();
    // Each case is a fixture, the requests with which debugfs damages it, and the finding.
    for (fixture, requests, finding) in [
        ("htree-1-level", "ssv hash_seed null", "it does not lead to `"),
        ("basic", "sif lost+found blocks 1", "it is charged 512 bytes"),
        ("modern", "zap_block -f <12> -l 1 -p 1 0", "orphan block of inode 12"),
        ("modern", "jo -c\njc\nzap_block -f <8> -o 100 -l 1 -p 1 0", "journal superblock"),
    ] {
        lab.write("requests", requests);
        lab.sh(&format!(
            "rm -f i; ext4img fixture {fixture} -o i; ext4img verify i; debugfs -w -f requests i"
        ))
        .ok();
        differs(lab.ext4img("verify i"), &[finding]);
    }
    // Without `metadata_csum`, only its hash protects the value of an attribute.
    let tree = tree_of([("/f", ext4img::Node::file("").with_xattr("user.a", "NEEDLE".repeat(50)))]);
    lab.write("x", ext4img::plan(&tree, &options("profile=ext2")).unwrap().to_vec().unwrap());
    lab.sh("ext4img verify x; sed s/NEEDLE/needle/ x > y").ok();
    differs(lab.ext4img("verify y"), &["the hash of attribute `a` is wrong"]);
}

#[test]
fn verify_and_e2fsck_agree_on_quota() {
    let lab = built();
    lab.sh("ext4img build t -o q -O quota,project --owner 5:6; ext4img verify q").ok();
    for (change, finding) in [
        ("uid 7", "user 5 is charged"),
        ("gid 70000", "group 6 is charged"),
        ("projid 9", "project 0 is charged"),
    ] {
        lab.sh(&format!("cp q b; debugfs -w -R 'sif h {change}' b")).ok();
        differs(lab.ext4img("verify b"), &["quota file of inode", finding]);
        assert_mentions(lab.sh("e2fsck -fn b 2>&1").stdout, &["Usage inconsistent"]);
        lab.sh("e2fsck -fy b || [ $? = 1 ]; ext4img verify b").ok();
    }
    lab.sh("ln -s $(printf %090d 1) t/inline; mke2fs -q -t ext4 -O quota,inline_data -d t m 20M
        e2fsck -fy m || [ $? = 1 ]; e2fsck -fn m; ext4img verify m")
        .ok();
}

#[test]
fn inspect_shows_what_damage_leaves() {
    let lab = Lab::new();
    for (name, shown, said) in [
        ("bad-inode", "Map, ", ["has no valid type", "in use as free"]),
        ("bad-descriptor", "UUID", ["group descriptor at block", "no map"]),
    ] {
        let outcome = lab.sh(&format!("ext4img fixture {name} -o i; ext4img inspect i"));
        assert_mentions(&outcome.stderr, &said);
        differs(outcome, &["Inodes", shown]);
        differs(lab.ext4img("inspect i --json"), &[r#""state": "clean""#]);
    }
}

#[test]
fn diff_blames_the_image_that_it_cannot_read() {
    let lab = Lab::new();
    lab.sh("for n in journal-replay bad-link-count bad-inode; do ext4img fixture $n -o $n; done")
        .ok();
    for other in ["journal-replay", "bad-link-count"] {
        for pair in [format!("{other} bad-inode"), format!("bad-inode {other}")] {
            lab.ext4img(&format!("diff {pair}")).fails(1, &["ext4img: bad-inode: inode"]);
        }
    }
}
