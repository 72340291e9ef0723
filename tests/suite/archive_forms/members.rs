//! Members and records that other systems write.

use super::{paths, read, warnings};
use crate::support::*;
use judge::Listing;

#[test]
fn what_is_left_out_has_one_warning_of_its_kind() {
    let cases = [
        ("for n in 'ab': file(n, '', {'SCHILY.fflags': 'nodump'})", "/a /b", "inode_flags=2"),
        (
            "file('a', '', {'X.one': '1'}); file('b', '', {'X.two': '2'})",
            "/a /b",
            "unknown_pax_record=2",
        ),
        ("add('a', '1000003\\0user::rw-', type=b'A'); file('a', '')", "/a", "solaris_acl=1"),
        ("add('a', '3000001\\0owner@:r:allow', type=b'A'); file('a', '')", "/a", "foreign_xattr=1"),
        ("file('a', '', {'SCHILY.acl.ace': 'owner@:r::allow'})", "/a", "foreign_xattr=1"),
        (
            "file('a', ''); add('/dev/null/x.hdr', 'h', type=b'E'); add('/dev/null/x', 'v', type=b'E')",
            "/a",
            "solaris_attribute=2",
        ),
        ("add('a', 'data', type=b'Q'); file('b', '')", "/a /b", "unknown_member_type=1"),
        ("file('a', '', {'mtime': '5x'})", "/a", "malformed_time=1"),
        ("file('a', '', {'uid': '4294967295'})", "/a", "no_owner=1"),
        (
            "file('a', '', {'SCHILY.fflags': 'extent', 'SUN.holesdata': ' 0 0', 'atime': '1'}); file('._a', '')",
            "/._a /a",
            "",
        ),
    ];
    let lab = Lab::new();
    for (members, expected_paths, expected_warnings) in cases {
        write_tar(&lab, "a.tar", members);
        let tree = read(&lab, "a.tar");
        assert_eq!((&*paths(&tree), &*warnings(&tree)), (expected_paths, expected_warnings));
        lab.ext4img("plan a.tar").ok();
    }
}

#[test]
fn the_usual_tools_cause_no_warning() {
    let lab = Lab::new();
    lab.sh(r#"mkdir -p src/d; cd src; seq 999 > d/é; ln d/é hard; ln -s d link; touch $'\xe9'; truncate -s 9M holes
        setfattr -n user.a -v b hard; setfacl -m u:7:r hard; setfacl -d -m u:7:r d
        for pack in 'tar c' 'tar cSG -V label --format=pax --xattrs --acls' 'bsdtar -c' 'bsdtar -c --format=pax --fflags'; do
            $pack . | ext4img plan - --strict; done"#).ok();
}

/// Sizes without data, doubled headers and the like, on which GNU tar and bsdtar agree.
#[test]
fn odd_headers_are_read_as_gnu_tar_reads_them() {
    let lab = Lab::new();
    let members = "def raw(name, **fields): info = tarfile.TarInfo(name); [setattr(info, *field) for field in fields.items()]; t.addfile(info) if not info.size else t.fileobj.write(info.tobuf())
        raw('directory/', size=1, mode=0o755); file('target', 'data'); raw('link', type=tarfile.LNKTYPE, linkname='target', size=4)
        add('x', '14 path=wrong\\n', type=tarfile.XHDTYPE); file('right', '', {'comment': 'only this header counts'})
        file('f', '', {'path': 'ends\\0here'}); add('unknown', 'data', type=b'Q'); file('time', '', {'mtime': '99.5x'})";
    write_tar(&lab, "a.tar", members);
    lab.sh("mkdir out; tar xpf a.tar -C out").ok();
    let summary = |listing: Listing| -> Vec<_> {
        let entries = listing.0.into_iter().skip(1);
        entries.map(|(path, entry)| (path, entry.kind, entry.mtime, entry.first_name)).collect()
    };
    let tree = read(&lab, "a.tar");
    assert_eq!(paths(&tree), "/directory /ends /link /right /target /time /unknown");
    assert_eq!(summary(listing(&tree)), summary(Listing::of(&lab.path("out"))));

    write_tar(
        &lab,
        "a.tar",
        "file('a', 'data'); add('b', 'data', type=tarfile.LNKTYPE, linkname='a'); file('c', '')",
    );
    assert_eq!(paths(&read(&lab, "a.tar")), "/a /b /c");
}

#[test]
fn a_name_in_an_acl_may_hold_an_escaped_space() {
    let lab = Lab::new();
    let entries = |group| format!("'user::rw-,group::r--,group:{group}:rw-,mask::rw-,other::---'");
    let acl_of = |group| {
        let members = format!(
            "file('etc/group', 'domain users:x:513:\\n'); file('a', '', {{'SCHILY.acl.access': {}}})",
            entries(group)
        );
        write_tar(&lab, "a.tar", &members);
        read(&lab, "a.tar").get("a").unwrap().attributes.xattrs.clone()
    };
    assert!(!acl_of("513").is_empty());
    assert_eq!(acl_of(r"domain\\040users"), acl_of("513"));
}

#[test]
fn binary_cpio_is_read_in_both_byte_orders() {
    let lab = Lab::new();
    lab.write(
        "swap.py",
        "import struct, sys
data, at = bytearray(sys.stdin.buffer.read()), 0
order = '<' if data[0] == 0xc7 else '>'
while data[at]:
    words = struct.unpack_from(order + '13H', data, at)
    struct.pack_into('<>'[order == '<'] + '13H', data, at, *words)
    at += 26 + (words[10] + 1 & ~1) + ((words[11] << 16 | words[12]) + 1 & ~1)
sys.stdout.buffer.write(data)",
    );
    lab.sh("mkdir -p src/d; cd src; seq 20001 > d/odd; ln d/odd hard; ln -s d link; echo > ev
        for format in newc bin; do find . | cpio -o -H $format > ../$format; done; cd ..
        python3 swap.py < bin > swapped
        for name in bin swapped; do cpio -tv < $name > $name.list; done; diff bin.list swapped.list").ok();
    assert_ne!(sha256_of(&lab.path("bin")), sha256_of(&lab.path("swapped")));
    let expected = listing(&read(&lab, "newc")).0;
    assert_eq!(expected.len(), 6);
    for name in ["bin", "swapped"] {
        assert_eq!(listing(&read(&lab, name)).0, expected, "{name}");
    }
}
