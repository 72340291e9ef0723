//! An image is a function of the tree, the options and `SOURCE_DATE_EPOCH`.

use crate::support::*;
use ext4img::{Node, Timestamp};
use judge::{Listing, Superblock};

const SOURCE: &str = "mkdir -p src/{a,b,wide}; cd src; seq 900 | (cd wide; xargs touch); seq 1500000 > a/big
    printf head > b/sparse; truncate -s 5M b/sparse; printf tail >> b/sparse; truncate -s 9000000 b/sparse
    ln a/big b/link; ln -s ../a b/up; chmod 750 a; cd ..";

#[test]
fn nothing_about_the_host_reaches_the_image() {
    let lab = Lab::new();
    let tmpfs = tempfile::tempdir_in("/dev/shm").unwrap();
    let tmpfs = tmpfs.path().display();
    lab.sh(&format!("{SOURCE}; ext4img build src -o first.img")).ok();
    for script in [
        "ext4img build src -o out.img --threads 1".into(),
        "ext4img build src -o out.img --threads 7 --no-sync".into(),
        "sleep 1; LC_ALL=C.UTF-8 TZ=Asia/Tokyo ext4img build $PWD/src/ -o out.img".into(),
        format!("cp -a src {tmpfs}/copy; ext4img build {tmpfs}/copy -o out.img"),
        format!("ext4img build src -o {tmpfs}/out.img; cp {tmpfs}/out.img ."),
        "cp -a --sparse=never src dense; ext4img build dense -o out.img".into(),
        "cp -a --sparse=always dense holes; ext4img build holes -o out.img".into(),
    ] {
        lab.sh(&format!("rm -f out.img; {script}; cmp first.img out.img")).ok();
    }
    lab.sh("test $(stat -c %b dense/b/sparse) -gt $(stat -c %b holes/b/sparse)").ok();
}

#[test]
fn an_output_inside_the_source_is_left_out() {
    let mut lab = Lab::new();
    lab.sh(&format!("{SOURCE}; ext4img build src -o outside.img; ln -s src/a/out.img link")).ok();
    lab.expect("outside.img", Listing::of(&lab.path("src")));
    lab.judge();
    for output in ["src/out.img", "link"] {
        let build = format!("ext4img build src -o {output}; cmp outside.img {output}");
        lab.sh(&format!("cp -a src saved; {build}; {build}; rm -r src; mv saved src")).ok();
    }
}

#[test]
fn source_date_epoch_clamps_later_times_and_dates_the_superblock() {
    let mut lab = Lab::new();
    lab.sh("mkdir src; touch src/now; touch -d @1000.5 src/old; export SOURCE_DATE_EPOCH=1600000000
        ext4img build src -o first.img; touch src src/now; ext4img build src -o second.img; cmp first.img second.img
        unset SOURCE_DATE_EPOCH; ext4img build src -o plain.img").ok();
    let mut expected = Listing::of(&lab.path("src"));
    expected.0.values_mut().for_each(|entry| entry.mtime = entry.mtime.min((1_600_000_000, 0)));
    lab.expect("first.img", expected);
    lab.judge();
    for (image, date) in
        [("first.img", "Sun Sep 13 12:26:40 2020"), ("plain.img", "Sat Jan  1 00:00:00 2000")]
    {
        let dump = lab.sh(&format!("TZ=UTC dumpe2fs -h {image}")).ok().stdout;
        assert_mentions(dump, &[&format!("created:       {date}")]);
    }
    lab.sh("SOURCE_DATE_EPOCH=soon ext4img plan").fails(2, &["SOURCE_DATE_EPOCH", "soon"]);
}

#[test]
fn the_uuid_follows_the_tree_and_the_options() {
    let file = || Node::file("x");
    let variants = [
        ("/a", file(), ""),
        ("/b", file(), ""),
        ("/a", Node::file("xy"), ""),
        ("/a", file().with_mode(0o600), ""),
        ("/a", file().with_mtime(Timestamp::new(0, 1)), ""),
        ("/a", file().with_xattr("user.a", ""), ""),
        ("/a", file(), "label=other"),
        ("/a", file(), "size=1G"),
    ];
    let count = variants.len();
    let uuid = |(path, node, words)| {
        ext4img::plan(&tree_of([(path, node)]), &options(words)).unwrap().summary().uuid
    };
    assert_eq!(std::collections::HashSet::from(variants.map(uuid)).len(), count);

    let lab = Lab::new();
    lab.sh("ext4img build -o a.img -U random; ext4img build -o b.img -U random").ok();
    let [a, b] = ["a.img", "b.img"]
        .map(|name| Superblock::of(&lab.path(name)).field("Filesystem UUID").to_owned());
    assert_ne!(a, b);
}
