//! Options that the kernel would not mount, or that would do nothing, are refused by name.

use crate::support::*;
use ext4img::{Node, Tree};

#[test]
fn each_refusal_names_both_sides() {
    let cases: [(&str, &[&str]); 37] = [
        ("journal_dev free=1M", &["free space", "journal_dev"]),
        ("compression", &["compression", "no Linux kernel implements"]),
        ("dirdata", &["dirdata", "no Linux kernel implements"]),
        ("replica", &["feature replica is not written"]),
        ("snapshot", &["feature snapshot is not written"]),
        ("needs_recovery", &["needs_recovery", "not unmounted"]),
        ("^extent", &["64bit needs extent"]),
        ("bigalloc,^extent,^64bit", &["bigalloc needs extent"]),
        ("verity,^extent,^64bit", &["verity needs extent"]),
        ("meta_bg", &["meta_bg and resize_inode", "-O ^resize_inode"]),
        ("^sparse_super", &["resize_inode needs sparse_super"]),
        ("^large_file", &["resize_inode needs large_file"]),
        ("uninit_bg", &["uninit_bg and metadata_csum"]),
        ("metadata_csum_seed,^metadata_csum", &["metadata_csum_seed needs metadata_csum"]),
        ("fast_commit,^has_journal", &["fast_commit needs has_journal"]),
        ("orphan_file,^has_journal", &["orphan_file needs has_journal"]),
        ("inline_data,^ext_attr", &["inline_data needs ext_attr"]),
        ("journal_dev,extent", &["journal_dev and extent"]),
        ("inline_data inode-size=128", &["inode-size of 128", "inline_data"]),
        ("project inode-size=128", &["inode-size of 128", "project"]),
        ("revision=0 dir_index", &["revision 0", "dir_index"]),
        ("creator-os=freebsd", &["creator-os", "metadata_csum"]),
        ("descriptor-size=32", &["descriptor-size", "64bit"]),
        ("descriptor-size=64 ^64bit", &["descriptor-size", "64bit"]),
        ("groups-per-flex=4 ^flex_bg", &["groups-per-flex needs feature flex_bg"]),
        ("backups=1", &["backups needs feature sparse_super2"]),
        ("grow-to=1T ^resize_inode", &["grow-to needs feature resize_inode"]),
        ("journal-size=8M ^has_journal", &["journal-size needs feature has_journal"]),
        ("quota quota-types=project", &["project quota needs feature project"]),
        ("casefold-strict=true", &["casefold-strict needs feature casefold"]),
        ("journal-size=1M", &["journal-size", "from 4 MiB"]),
        ("inode-size=8k", &["inode-size", "128 to 4096"]),
        ("cluster-size=2k", &["cluster-size", "from 4096"]),
        ("blocks-per-group=1001", &["multiple of 8"]),
        ("reserved-percent=51", &["at most 50"]),
        ("free=95%", &["free cannot be `95%`"]),
        ("default-mount-options=journal_data,journal_data_ordered", &["several journal modes"]),
    ];
    let lab = Lab::new();
    for (words, parts) in cases {
        let planned =
            try_options(words).and_then(|options| ext4img::plan(&Tree::new(), &options).map(drop));
        let message = planned.expect_err(words).to_string();
        assert!(!message.contains(" -"), "{message}");
        lab.ext4img(&format!("plan {}", flags(words))).fails(2, parts);
    }
}

/// The command line that asks for what [`options`] makes of `words`.
fn flags(words: &str) -> String {
    let flag = |word: &str| match word.strip_suffix("=true") {
        Some(switch) => format!("--{switch}"),
        None if word.contains('=') => format!("--{word}"),
        None => format!("-O {word}"),
    };
    words.split(' ').map(flag).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_library_names_fields_and_a_manifest_names_keys() {
    let refusal = |words| ext4img::plan(&Tree::new(), &options(words)).unwrap_err().to_string();
    for (words, start) in [
        ("block-size=3000", "Options::block_size cannot be `3000`"),
        (
            "backups=1",
            "Options::backups needs feature sparse_super2; add sparse_super2 to Options::features",
        ),
        ("project inode-size=128", "an Options::inode_size of 128 cannot be combined"),
    ] {
        assert!(refusal(words).starts_with(start), "{}", refusal(words));
    }
    let lab = Lab::new();
    for (line, message) in [
        ("block_size = 'big'", "m.toml:2: block_size cannot be `big`"),
        ("drop_xattr = 'a'", "m.toml:2: this is no option of the filesystem; give --drop-xattr"),
    ] {
        lab.write("m.toml", format!("[filesystem]\n{line}\n"));
        lab.ext4img("plan --manifest m.toml").fails(1, &[message]);
    }
}

/// Reads the sources, since no test can raise every error. Other programs' flags are in backticks,
/// apart from those that are put together for veritysetup.
#[test]
fn no_message_of_the_library_names_a_flag() {
    let script = r#"cd "$SOURCES"; find . -name '*.rs' ! -path './cli/*' ! -name tests.rs | xargs awk '
        /^mod tests \{/ { nextfile }
        /^ *details: /, /",$/ { next }
        /fn veritysetup_options/, /^    }/ { next }
        /^ *(\/\/|help: )| --fec-/ { next }
        { if (open) $0 = "`" $0; gsub(/`[^`]*`/, ""); open = /`.*\\$/; sub(/`.*\\$/, "") }
        /[ "]--[a-z{]|[a-z,;] -[A-Za-z][ ",;]/ { print FILENAME ":" FNR ":" $0 }'"#;
    let sources = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    assert_eq!(Lab::new().sh(&script.replace("$SOURCES", sources)).ok().stdout, "");
}

#[test]
fn a_journal_device_holds_no_files() {
    let error =
        ext4img::plan(&tree_of([("/f", Node::file(""))]), &options("journal_dev")).unwrap_err();
    assert_mentions(error, &["source of files", "journal_dev"]);
}
