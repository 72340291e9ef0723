//! `Tree::from_archive`, which takes an archive from any reader.

use super::{paths, read, warnings};
use crate::support::*;
use ext4img::{Pattern, SourceOptions, Tree};
use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

/// `noise` is longer than the chunks in which a reader's bytes are passed on, even when compressed.
fn samples() -> Lab {
    let lab = Lab::new();
    lab.write("noise", Rng(7).bytes(600_000));
    lab.sh("mkdir -p src/d; mv noise src; cd src; seq 999 > d/text; ln d/text hard; ln -s d link
        setfattr -n user.a -v b hard; tar c --format=pax --sort=name --xattrs . > ../a.tar
        find . | cpio -o --quiet -H crc > ../a.cpio; cd ..; gzip -k a.tar; zstd -q a.cpio")
        .ok();
    lab
}

fn bytes_of(lab: &Lab, name: &str) -> Vec<u8> {
    std::fs::read(lab.path(name)).unwrap()
}

fn from_reader(reader: impl Read) -> ext4img::Result<Tree> {
    Tree::from_archive(reader, &SourceOptions::default())
}

/// Gives one byte at a time, and is sometimes interrupted. The `Rc` keeps it from being `Send`.
struct Trickle<'a> {
    rest: &'a [u8],
    calls: Rc<Cell<usize>>,
}

impl Read for Trickle<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.calls.set(self.calls.get() + 1);
        if self.calls.get() % 1000 == 1 {
            return Err(ErrorKind::Interrupted.into());
        }
        (&mut self.rest).take(1).read(buf)
    }
}

/// Fails at every read.
struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::new(ErrorKind::ConnectionReset, "the line went dead"))
    }
}

#[test]
fn any_reader_gives_the_image_that_the_file_gives() {
    let mut lab = samples();
    for name in ["a.tar", "a.tar.gz", "a.cpio", "a.cpio.zst"] {
        let (bytes, from_file) = (bytes_of(&lab, name), read(&lab, name));
        assert_eq!(paths(&from_file), "/d /d/text /hard /link /noise");
        let mut digest = |tree: &Tree| sha256_of(&lab.build(tree, &options("profile=ext2")).0);
        let expected = digest(&from_file);

        let mut borrowed = &bytes[..];
        assert_eq!(digest(&from_reader(&mut borrowed).unwrap()), expected, "{name}");
        assert!(borrowed.is_empty(), "{name} was not read to its end");

        let trickle = Trickle { rest: &bytes, calls: Rc::default() };
        assert_eq!(digest(&from_reader(trickle).unwrap()), expected, "{name}");
    }
}

#[test]
fn the_error_of_a_failing_reader_is_reported() {
    let lab = samples();
    for name in ["a.tar", "a.tar.gz", "a.cpio", "a.cpio.zst"] {
        let bytes = bytes_of(&lab, name);
        for len in [0, 100, 256 << 10, 400_000, bytes.len()] {
            let result = from_reader(bytes[..len].chain(Broken));
            let error = result.expect_err(&format!("{name} fails after {len} bytes"));
            assert_mentions(error, &["the archive: ", "the line went dead"]);
        }
        // The bytes before the failure are still parsed, so the error names the right member.
        let error = from_reader(bytes[..200_000].chain(Broken)).unwrap_err();
        assert_mentions(error, &["noise: "]);
    }
}

#[test]
fn a_cut_or_foreign_input_is_refused() {
    let lab = samples();
    for name in ["a.tar", "a.tar.gz", "a.cpio", "a.cpio.zst"] {
        let error = from_reader(&bytes_of(&lab, name)[..400_000]).expect_err(name);
        assert_mentions(error, &["the archive: ", "noise: ", "cut short"]);
    }
    assert_mentions(from_reader(io::empty()).unwrap_err(), &["the archive: ", "empty"]);
    // This reader never ends, so reading must stop when the parser gives up.
    assert_mentions(from_reader(io::repeat(b'x')).unwrap_err(), &["nor a tar or cpio archive"]);
}

#[test]
fn options_apply_and_warnings_are_kept() {
    let lab = Lab::new();
    let members = "add('d/kept', uid=5, gid=6); file('d/gone.pyc', ''); file('flags', '', {'SCHILY.fflags': 'nodump'})
        file('x', '', {'SCHILY.xattr.' + name: '1' for name in ['com.apple.a', 'user.dropped', 'user.kept']})";
    write_tar(&lab, "a.tar", members);
    let mut chosen = SourceOptions::default();
    chosen.owner = Some((3, 4));
    chosen.exclude = vec![Pattern::path("*.pyc").unwrap()];
    chosen.drop_xattrs = vec![Pattern::name("user.d*").unwrap()];
    let tree = Tree::from_archive(&bytes_of(&lab, "a.tar")[..], &chosen).unwrap();

    assert_eq!(paths(&tree), "/d /d/kept /flags /x");
    let owners = tree.entries().map(|entry| (entry.node.attributes.uid, entry.node.attributes.gid));
    assert_eq!(Vec::from_iter(owners), [(3, 4); 5]);
    let xattrs = tree.get("/x").unwrap().attributes.xattrs.iter().map(|(name, _)| name);
    assert_eq!(Vec::from_iter(xattrs), [b"user.kept"]);
    assert_eq!(warnings(&tree), "foreign_xattr=1 inode_flags=1");
    assert!(tree.warnings().all(|warning| warning.file == Some("the archive".into())));
}
