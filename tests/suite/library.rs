//! What the library offers beside the command: readers of the caller's own, reports, and refusals.

use crate::support::*;
use ext4img::{
    Content, Destination, Error, FileContexts, Manifest, Node, OptionError, Tree, WriteOptions,
};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[test]
fn content_from_a_reader_gives_the_same_image_as_from_memory() {
    let mut lab = Lab::new();
    let bytes = [Rng(1).bytes(70_000), vec![0; 200_000], Rng(2).bytes(3 << 20)].concat();
    lab.write("data", &bytes);
    let file = Arc::new(std::fs::File::open(lab.path("data")).unwrap());
    let tree = |content: &dyn Fn(usize) -> Content| {
        tree_of([0, 20, bytes.len()].map(|len| (len.to_string(), Node::file(content(len)))))
    };
    let read = tree(&|len| Content::from_reader(len as u64, file.clone()).unwrap());
    let (image, _) = lab.add(&read, "inline_data");
    let (expected, _) = lab.build(&tree(&|len| bytes[..len].into()), &options("inline_data"));
    assert_eq!(sha256_of(&image), sha256_of(&expected));
    lab.judge();
}

#[test]
fn a_reader_that_fails_leaves_the_old_image() {
    let lab = Lab::new();
    lab.write("image", "old");
    let broken = Arc::new(AtomicBool::new(false));
    let is_broken = broken.clone();
    let reader = move |buf: &mut [u8], _| {
        buf.fill(1);
        if is_broken.load(Ordering::Relaxed) { Err(std::io::Error::other("gone")) } else { Ok(()) }
    };
    let tree = tree_of([("/file", Node::file(Content::from_reader(MIB, reader).unwrap()))]);
    let layout = ext4img::plan(&tree, &options("")).unwrap();
    broken.store(true, Ordering::Relaxed);
    let error = layout.write_file(lab.path("image"), &WriteOptions::default()).unwrap_err();
    assert!(
        matches!(&error, Error::Reader { cause, .. } if cause.to_string() == "gone"),
        "{error}"
    );
    assert_eq!(lab.sh("cat *").ok().stdout, "old");
}

#[test]
fn a_write_reports_what_it_wrote() {
    let lab = Lab::new();
    let private = Node::directory().with_mode(0o700);
    let tree = tree_of([("/", private), ("/data", Node::file(Rng(1).bytes(3 << 20)))]);
    let layout = ext4img::plan(&tree, &options("size=64M")).unwrap();
    let (file, in_place, mut stream) = (lab.path("file"), lab.path("in-place"), Vec::new());
    let reports = [
        Destination::File(&file),
        Destination::InPlace(&in_place),
        Destination::Stream(&mut stream),
    ]
    .map(|to| layout.write(to, &WriteOptions::default()).unwrap());
    assert_eq!([sha256_of(&file), sha256_of(&in_place)], [sha256(&stream), sha256(&stream)]);
    judge::fsck(&file);
    for report in reports {
        assert_eq!(report.summary.size_bytes, 64 * MIB);
        assert_eq!(report.warnings[0].concern.kind(), "private_root");
        // The host may spend a little more than the data, on its own map of the file.
        let allocated = file.metadata().unwrap().blocks() * 512;
        assert!((3 * MIB..=allocated).contains(&report.data_bytes), "{report:?}");
        assert!(report.zero_bytes >= report.summary.journal_bytes - 4096, "{report:?}");
        assert!(report.data_bytes + report.zero_bytes <= report.summary.used_bytes, "{report:?}");
    }
}

#[test]
fn an_external_journal_needs_a_place() {
    let (lab, tree, mut options) = (Lab::new(), Tree::new(), options("size=32M"));
    options.external_journal = true;
    let layout = ext4img::plan(&tree, &options).unwrap();
    let (image, mut write) = (lab.path("image"), WriteOptions::default());
    for result in [
        layout.write_file(&image, &write),
        layout.write_in_place(&image, &write),
        layout.write_stream(std::io::sink(), &write),
    ] {
        assert!(matches!(result, Err(Error::Option(OptionError::NoPlaceForJournal))), "{result:?}");
    }
    assert!(!image.exists());

    layout.external_journal().unwrap().write_file(lab.path("journal"), &write).unwrap();
    write.journal_written_separately = true;
    layout.write_file(&image, &write).unwrap();
    judge::fsck_with(&image, &["-j", lab.path("journal").to_str().unwrap()]);
}

#[test]
fn with_labels_the_library_and_the_command_give_the_same_bytes() {
    let lab = Lab::new();
    lab.sh("mkdir -m 755 src; echo x > src/file; echo '/.* u:object_r:rootfs:s0' > contexts").ok();
    let dated = |time: u64| format!("[[entry]]\npath = '/'\nrecursive = true\nmtime = {time}");
    for epoch in [None, Some(5), Some(1_700_000_000)] {
        for rules in [String::new(), dated(0), dated(946_684_800)] {
            lab.write("rules.toml", &rules);
            let mut tree = Tree::from_directory(lab.path("src")).unwrap();
            FileContexts::read(lab.path("contexts")).unwrap().apply(&mut tree).unwrap();
            Manifest::read(lab.path("rules.toml")).unwrap().apply(&mut tree).unwrap();
            let mut options = options("");
            options.source_date_epoch = epoch;
            let bytes = ext4img::plan(&tree, &options).unwrap().to_vec().unwrap();

            let epoch = epoch.map_or(String::new(), |epoch| epoch.to_string());
            let content = "src --file-contexts contexts --manifest rules.toml";
            lab.sh(&format!(
                "export SOURCE_DATE_EPOCH={epoch}
                ext4img build {content} -o out.img --no-sync; ext4img verify out.img {content}"
            ))
            .ok();
            assert_eq!(sha256(&bytes), sha256_of(&lab.path("out.img")), "{epoch} {rules}");
        }
    }
}

/// Cargo gives the features of our dependencies to every program that depends on us.
#[test]
fn json_keeps_its_order_without_changing_that_of_other_programs() {
    assert_eq!(serde_json::json!({ "b": 1, "a": 2 }).to_string(), r#"{"a":2,"b":1}"#);
    let printed = Lab::new().ext4img("plan --json").ok().stdout;
    let keys: Vec<_> = printed.lines().filter_map(|line| line.split('"').nth(1)).take(4).collect();
    assert_eq!(keys, ["size_bytes", "used_bytes", "available_bytes", "block_size"]);
}

#[test]
fn a_mistake_in_a_rule_file_has_its_cause_as_data() {
    use ext4img::SyntaxProblem::*;
    let entry =
        |keys: &str| Manifest::parse("m", format!("[[entry]]\n{keys}"))?.apply(&mut Tree::new());
    let table = |line: &str| ext4img::DeviceTable::parse("t", line).map(drop);
    for (result, expected) in [
        (entry("path = "), Encoding),
        (entry("uid = 1"), Key("path".into())),
        (entry("path = '/'\nrecursive = 1"), Key("recursive".into())),
        (entry("path = '/none'\nuid = 1"), Path("/none".into())),
        (entry("path = '/'\nuid = 'ada'"), UnknownAccount("ada".into())),
        (entry("path = '/'\nacl = 'what'"), Malformed("what".into())),
        (table("/a d"), Fields(2)),
        (table("/a c 600 0 0 1 0 0 0 2000000"), TooLarge),
    ] {
        let Err(Error::Line { cause, .. }) = result else { panic!("{expected:?}: {result:?}") };
        assert!(
            matches!(&*cause, Error::Syntax { problem, .. } if *problem == expected),
            "{cause:?}"
        );
    }
}
