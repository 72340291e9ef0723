//! A small tree that stands on every boundary that a set of options has.

use super::{GIB, KIB, MIB, Rng};
use ext4img::{Allocation, Content, Device, Feature, Flag, Kind, Node, Options, Timestamp, Tree};

/// A file of `count` separate runs of data, which ends in a hole.
pub fn striped(count: u64) -> Content {
    let pieces = (0..count).map(|n| (n * 128 * KIB + n % 7, format!("stripe {n}").into()));
    Content::sparse(count * 128 * KIB, pieces).unwrap()
}

/// An ACL that goes with mode 664 and names `users` users, as `getxattr` gives it.
pub fn acl(users: u32) -> Vec<u8> {
    let named = (0..users).map(|n| (2u16, 4u16, 1000 + n));
    let rest = [(4, 4, !0), (8, 6, 70_000), (0x10, 6, !0), (0x20, 4, !0)];
    let entries = [(1, 6, !0)].into_iter().chain(named).chain(rest);
    let encoded = entries.map(|(tag, bits, id)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    2u32.to_le_bytes().into_iter().chain(encoded.flatten()).collect()
}

/// Everything that `options` can hold, and nothing that they cannot.
pub fn awkward(options: &Options) -> Tree {
    let mut tree = Tree::new();
    let mut add = |path: &[u8], node: Node| tree.insert(path, node).unwrap();
    basics(options, &mut add);
    if options.features.has(Feature::ExtAttr) {
        xattrs(options, &mut add);
    }
    by_feature(options, &mut add);
    for (existing, path) in
        [("/sizes/61", "/hard/a"), ("/sizes/61", "/hard/b"), ("/links/60", "/hard/link")]
    {
        tree.hard_link(existing, path).unwrap();
    }
    tree
}

type Add<'a> = &'a mut dyn FnMut(&[u8], Node);

fn basics(options: &Options, add: Add<'_>) {
    let (block, mut rng) = (options.block_size as usize, Rng(1));
    add(
        b"/",
        Node::directory()
            .with_mode(0o751)
            .with_owner(7, 8)
            .with_mtime(Timestamp::new(1_000_000, 0)),
    );
    for len in [
        0,
        1,
        59,
        60,
        61,
        127,
        128,
        129,
        block - 1,
        block,
        block + 1,
        12 * block,
        12 * block + 1,
        300_000,
    ] {
        add(format!("/sizes/{len}").as_bytes(), Node::file(rng.bytes(len)));
    }
    for len in [1, 59, 60, 61, 128, 129, block.min(4096) - 1] {
        add(format!("/links/{len}").as_bytes(), Node::symlink("t".repeat(len)));
    }
    add(b"/sparse/stripes", Node::file(striped(9)));
    add(b"/sparse/hole", Node::file(Content::zeros(5 * MIB + 1)));
    add(b"/sparse/three bytes", Node::file(Content::sparse(MIB, [(0, "abc".into())]).unwrap()));
    let far = if options.features.has(Feature::LargeFile) { 5 * GIB } else { 2 * GIB - 9 };
    let pieces =
        [(300 * KIB, "near".into()), (70 * MIB, "further".into()), (far, "farthest".into())];
    add(b"/sparse/far", Node::file(Content::sparse(far + 8, pieces).unwrap()));

    for n in 0..400 {
        let name =
            [b"/wide/".as_slice(), format!("{n}-").as_bytes(), &b"\xe9\xff n".repeat(n % 60)]
                .concat();
        add(&name, if n % 50 == 0 { Node::directory() } else { Node::file("") });
    }
    for count in [0, 4, 5, 9, 10] {
        add(format!("/few/{count}").as_bytes(), Node::directory());
        (0..count).for_each(|n| add(format!("/few/{count}/{n}").as_bytes(), Node::new(Kind::Fifo)));
    }
    add(format!("/names/{}", "n".repeat(255)).as_bytes(), Node::file("long"));
    add(b"/names/new\nline", Node::file("newline").with_mode(0));
    add(b"/dev/null", Node::new(Kind::CharDevice(Device { major: 1, minor: 3 })));
    add(b"/dev/wide", Node::new(Kind::BlockDevice(Device { major: 259, minor: 70_000 })));
    add(b"/dev/socket", Node::new(Kind::Socket));
    add(b"/owned", Node::file("x").with_owner(100_000, 4_000_000_000).with_mode(0o6755));
    let large = options.inode_size > 128;
    let times =
        [(-1, 0), (-(1 << 31), 0), (1 << 31, 1), ((1 << 32) + 3, 999_999_999), (15_032_385_534, 5)];
    for (seconds, nanoseconds) in times.into_iter().take(if large { 5 } else { 2 }) {
        let node = Node::file("t").with_mtime(Timestamp::new(seconds, nanoseconds));
        add(format!("/times/{seconds}").as_bytes(), node);
    }
}

fn xattrs(options: &Options, add: Add<'_>) {
    let value = |len| Rng(2).bytes(len);
    let label = "system_u:object_r:bin_t:s0\0";
    add(b"/xattrs", Node::directory().with_xattr("system.posix_acl_default", acl(2)));
    add(
        b"/xattrs/small",
        Node::file("s").with_xattr("user.empty", "").with_xattr("user.\u{e9}", value(3)),
    );
    add(
        b"/xattrs/acl",
        Node::file("a").with_mode(0o664).with_xattr("system.posix_acl_access", acl(20)),
    );
    add(b"/xattrs/link", Node::symlink("acl").with_xattr("trusted.big", value(500)));
    add(b"/xattrs/fifo", Node::new(Kind::Fifo).with_xattr("security.selinux", label));
    for n in 0..3 {
        let node =
            Node::file("shared").with_xattr("user.b", value(700)).with_xattr("user.aa", value(90));
        add(format!("/xattrs/shared-{n}").as_bytes(), node.with_xattr("security.selinux", label));
    }
    if options.features.has(Feature::EaInode) {
        for n in 0..3 {
            let node = Node::file("e").with_owner(n, 0).with_xattr("user.huge", value(65_536));
            let node = node
                .with_xattr("user.own", Rng(n.into()).bytes(5000))
                .with_xattr("user.b", value(300));
            add(format!("/xattrs/huge-{n}").as_bytes(), node);
        }
    }
}

fn by_feature(options: &Options, add: Add<'_>) {
    let has = |feature| options.features.has(feature);
    add(b"/flags/dense", Node::file(striped(2)).with_allocation(Allocation::Dense));
    add(b"/flags/immutable", Node::file("i").with_flag(Flag::Immutable));
    add(b"/flags/append", Node::file("a").with_flag(Flag::Append).with_flag(Flag::NoDump));
    if has(Feature::Extent) {
        add(b"/flags/unwritten", Node::file(striped(3)).with_allocation(Allocation::Unwritten));
    }
    if has(Feature::Project) {
        add(b"/project", Node::directory().with_project(77).with_flag(Flag::ProjectInherit));
        add(b"/project/file", Node::file("p").with_project(77));
    }
    if has(Feature::Verity) {
        for len in [0, 5, 4097, 600_000] {
            add(
                format!("/verity/{len}").as_bytes(),
                Node::file(Rng(3).bytes(len)).with_flag(Flag::Verity),
            );
        }
    }
    if has(Feature::Casefold) {
        add(b"/folded", Node::directory().with_flag(Flag::Casefold));
        (0..300).for_each(|n| {
            add(format!("/folded/Stra\u{df}e \u{c9}t\u{e9} {n}").as_bytes(), Node::file(""))
        });
    }
}
