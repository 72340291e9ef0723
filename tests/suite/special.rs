//! Quota, verity, inode flags and external journals, as the kernel uses them.

use crate::support::*;
use ext4img::{Content, Flag, Node};
use judge::{Job, Kernel, Listing, Superblock};

#[test]
fn quota_files_hold_the_true_usage() {
    // These ids differ in each of their bytes, so the quota file gets many blocks of its radix tree
    // and many blocks of records.
    let spread = (1..200).map(|n: u32| {
        (format!("/spread/{n}"), Node::file("x").with_owner(n.wrapping_mul(0x0135_79BD), n))
    });
    let mut tree = tree_of(spread);
    for n in 0..3 {
        tree.insert(
            format!("/ada/{n}"),
            Node::file(vec![1; 10_000]).with_owner(1000, 2000).with_project(3000),
        )
        .unwrap();
    }
    tree.hard_link("/ada/0", "/counted-once").unwrap();
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "quota,project");
    lab.judge();
    let script = "for kind in u g P; do repquota -${kind}n -O csv $MNT | grep '^#[123]000,' | cut -d, -f1,4,8; done
        repquota -un -O csv $MNT | grep -c '^#'";
    let job = Job { mount_options: "usrquota,grpquota,prjquota".into(), ..Job::new(image, script) };
    assert_eq!(Kernel::Qemu.run(&[job]), ["#1000,36,3\n#2000,36,3\n#3000,36,3\n201\n"]);
}

#[test]
fn verity_files_have_the_digest_that_fsverity_computes() {
    let mut lab = Lab::new();
    lab.sh("mkdir src; cd src; for n in 0 1 4096 4097 65536 524288 524289; do head -c $n /dev/urandom > $n; done
        truncate -s 70M sparse; echo end >> sparse; head -c 9M /dev/urandom > large; truncate -s 80M large").ok();
    lab.write(
        "rules.toml",
        "filesystem.features = 'verity'\n[[entry]]\npath = '/*'\nverity = true\n",
    );
    lab.ext4img("build src -o out.img --profile rules.toml").ok();
    lab.expect("out.img", Listing::of(&lab.path("src"))).kernel = Kernel::Qemu;
    lab.judge();
    let script = "cd $MNT; fsverity measure [0-9]* large sparse; cat large sparse > /dev/null";
    let measured = Kernel::Qemu.run(&[Job::new(lab.path("out.img"), script)]).remove(0);
    assert_eq!(measured, lab.sh("cd src; fsverity digest [0-9]* large sparse").ok().stdout);
}

/// The kernel in QEMU cannot read these block sizes, so the stored Merkle tree is compared with the
/// one that `fsverity` computes.
#[test]
fn verity_trees_of_other_block_sizes_match_fsverity() {
    let mut lab = Lab::new();
    lab.write("data", Rng(1).bytes(3_000_000));
    let tree = tree_of([(
        "/f",
        Node::file(Content::from_file(lab.path("data")).unwrap()).with_flag(Flag::Verity),
    )]);
    for block in [1024, 16_384] {
        let (image, _) = lab.build(&tree, &options(&format!("verity block-size={block}")));
        judge::fsck(&image);
        lab.sh(&format!("fsverity digest data --block-size={block} --out-merkle-tree=tree --out-descriptor=tail; cat tail >> tree")).ok();
        let expected = std::fs::read(lab.path("tree")).unwrap();
        let first: usize =
            debugfs(&image, &format!("bmap /f {}", (46 << 16) / block)).trim().parse().unwrap();
        assert!(std::fs::read(image).unwrap()[first * block..].starts_with(&expected), "{block}");
    }
}

#[test]
fn the_kernel_shows_and_enforces_inode_flags() {
    let flagged =
        |node: Node, flags: &[Flag]| flags.iter().fold(node, |node, &flag| node.with_flag(flag));
    let tree = tree_of([
        ("/i", flagged(Node::file("i"), &[Flag::Immutable])),
        (
            "/a",
            flagged(
                Node::file("a"),
                &[Flag::Append, Flag::NoDump, Flag::NoAtime, Flag::Sync, Flag::JournalData],
            ),
        ),
        (
            "/d",
            flagged(
                Node::directory().with_project(9),
                &[Flag::DirSync, Flag::TopDir, Flag::ProjectInherit, Flag::Dax],
            ),
        ),
    ]);
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "project");
    lab.judge();
    let script = "cd $MNT; touch d/new; lsattr -dp i a d d/new | tr -d - | tr -s ' '
        if (echo > i) 2>/dev/null || (echo > a) 2>/dev/null; then exit 1; fi; echo >> a";
    assert_eq!(
        Kernel::Qemu.run(&[Job::new(image, script)]),
        [" 0 ie i\n 0 SadAje a\n 9 DTexP d\n 9 ex d/new\n"]
    );
}

#[test]
fn an_external_journal_is_made_with_its_filesystem() {
    let mut lab = Lab::new();
    for words in ["", "block-size=1k journal-size=3M", "fast_commit,orphan_file"] {
        let mut options = options(words);
        options.external_journal = true;
        let (image, summary) = lab.add_with(words, &awkward(&options), &options);
        let journal = Superblock::of(&image.with_extension("journal"));
        assert_eq!(Superblock::of(&image).field("Journal UUID"), journal.field("Filesystem UUID"));
        assert_eq!(journal.field("Journal users"), summary.uuid.to_string());
    }
    lab.judge();
}

#[test]
fn an_external_journal_is_made_by_the_command_in_one_step_or_two() {
    let mut lab = Lab::new();
    let (journal, filesystem) =
        ("11111111-52d3-4c4e-9a57-3f1c2d8e7b90", "22222222-52d3-4c4e-9a57-3f1c2d8e7b90");
    lab.sh(&format!(
        "mkdir src; echo x > src/x; ext4img build src -o one.img --external-journal one.journal
        ext4img build -O journal_dev --size 8M -U {journal} --journal-user {filesystem} -o two.journal
        ext4img build src -U {filesystem} --journal-device {journal} -o two.img"
    ))
    .ok();
    for name in ["one", "two"] {
        let journal = lab.path(&format!("{name}.journal"));
        lab.expect(format!("{name}.img"), Listing::of(&lab.path("src"))).journal = Some(journal);
    }
    lab.judge();
    lab.ext4img("build -o same --external-journal ./same").fails(2, &["another file"]);
}
