//! The library gives the same bytes on every host, by every way of writing.

use crate::common::*;
use crate::place::Place;
use ext4img::{Node, WriteMethod, WriteOptions};

#[test]
fn every_way_of_writing_gives_the_same_bytes() {
    let options = options("block-size=1k size=40000001");
    let mut tree = awkward(&options);
    tree.insert("/batches", Node::file(Rng(1).bytes(7 << 20))).unwrap();
    let layout = ext4img::plan(&tree, &options).unwrap();
    let (place, expected) = (Place::new(), sha256(&layout.to_vec().unwrap()));
    for method in [WriteMethod::Auto, WriteMethod::Map, WriteMethod::Write, WriteMethod::Direct] {
        let mut write = WriteOptions::default();
        write.method = method;
        layout.write_file(place.path("out.img"), &write).unwrap();
        assert_eq!(sha256_of(&place.path("out.img")), expected, "{method:?}");
    }
}

/// A change here changes users' images. Make one only if their bytes were wrong.
#[test]
fn pinned_digests() {
    let pinned = [
        ("profile=ext4", "939281aaa6a35649475aecc4a828845e28747f92467a47a4187c2ded4a455454"),
        ("profile=ext3", "8d7d917f261c7017113417e13384d25150bbf636aaa823628e2197ba3804faec"),
        (
            "profile=ext2 block-size=1k",
            "2bba59b2b9ee17b114ad9c57c7f115025befc1d34127fbd7c8997cd963498ef4",
        ),
        (
            "profile=modern size=150M",
            "2f3a05713d863c71e2a5cde5215bd72a5ad0c0a0deda55fb92bfb7105bdb182d",
        ),
        (
            "profile=bootloader block-size=2k",
            "363e0374ede416151473e2f0e533b636692f5000783002edc3ed8a057a3e0c66",
        ),
        ("profile=readonly", "d40e9b64fd8f159d47346159bdfb27af0b7daf60086e872f499d69770ba10b3d"),
        (
            "inline_data,ea_inode,quota,project,casefold,verity,mmp,fast_commit cluster-size=16k",
            "de61b2498eda37055de5bbba9713ef654b191a85830197a5c3f759975e86bc77",
        ),
    ];
    let found = pinned.map(|(words, _)| {
        let options = options(words);
        (words, sha256(&ext4img::plan(&awkward(&options), &options).unwrap().to_vec().unwrap()))
    });
    assert_eq!(found.each_ref().map(|(words, digest)| (*words, digest.as_str())), pinned);
}

#[test]
fn a_tree_can_be_planned_inside_catch_unwind() {
    let tree = ext4img::Tree::new();
    let planned = std::panic::catch_unwind(|| ext4img::plan(&tree, &Default::default()).is_ok());
    assert_eq!(planned.ok(), Some(true));
}
