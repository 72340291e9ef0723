//! What the command prints, and how it ends.

use crate::support::*;
use judge::Superblock;

#[test]
fn a_build_is_summed_up_on_standard_error() {
    let lab = Lab::new();
    let built = lab.ext4img("build -o out.img --size 16M").ok();
    let uuid = Superblock::of(&lab.path("out.img")).field("Filesystem UUID").to_owned();
    assert_mentions(
        &built.stderr,
        &["out.img: 16 MiB, 5.5 MiB used, 11 of 1024 inodes used, in ", &uuid],
    );
    assert_eq!((built.stdout.as_str(), built.stderr.lines().count()), ("", 2));
    let quiet = lab.ext4img("build -o out.img --quiet").ok();
    assert_eq!(quiet.stdout + &quiet.stderr, "");
}

#[test]
fn plan_writes_nothing() {
    let lab = Lab::new();
    assert_mentions(
        lab.ext4img("plan --size 1G -o out.img").ok().stdout,
        &["1073741824 bytes", "Journal    32 MiB"],
    );
    assert_eq!(lab.sh("ls -A").ok().stdout, "");
}

#[test]
fn help_has_examples() {
    let lab = Lab::new();
    for arguments in ["--help", "build --help", "plan -h"] {
        assert_mentions(
            lab.ext4img(arguments).ok().stdout,
            &["Examples:", "ext4img build rootfs/ -o rootfs.ext4"],
        );
    }
}

#[test]
fn wrong_usage_is_status_2_and_failure_is_1() {
    let lab = Lab::new();
    let cases: [(&str, i32, &[&str]); 13] = [
        ("build", 2, &["--output"]),
        ("plan --size big", 2, &["size cannot be `big`", "512M"]),
        ("plan -b 3000", 2, &["block-size cannot be `3000`"]),
        ("plan -L seventeen-letters", 2, &["label", "16 bytes"]),
        ("plan -U 1234", 2, &["uuid cannot be `1234`"]),
        ("plan -O extnt", 2, &["did you mean `extent`?"]),
        ("plan -N 100 -i 4096", 2, &["--inodes", "--bytes-per-inode"]),
        ("plan --owner root", 2, &["0:0"]),
        ("plan --exclude '['", 2, &["unclosed"]),
        ("plan --profile ext5", 2, &["ext5", "ext4, ext3"]),
        ("plan missing", 1, &["missing: ", "No such file"]),
        ("plan --size 1M", 1, &["too small", "-O ^has_journal"]),
        ("plan --size 15E", 1, &["allow a filesystem of", "at most; use a larger -b"]),
    ];
    for (arguments, status, parts) in cases {
        lab.ext4img(arguments).fails(status, parts);
    }
}

#[test]
fn a_bad_argument_cannot_control_the_terminal() {
    let lab = Lab::new();
    for arguments in [
        "plan --platform a@b",
        "plan --exclude [a@b",
        "plan --a@b",
        "plan --json=a@b",
        "plan --size a@b",
        "build -o out.img --format a@b",
        "a@b",
        "mke2fs -t a@b out.img 8M",
    ] {
        // clap removes escape sequences unless it writes to a terminal, or is told to use colour.
        let arguments = arguments.replace('@', r"$'\e[2J\r'");
        let message =
            lab.sh(&format!("unset NO_COLOR; CLICOLOR_FORCE=1 ext4img {arguments}")).stderr;
        assert!(!message.contains("\x1b[2J") && !message.contains('\r'), "{message:?}");
        assert!(message.contains("[2J"), "{message:?}");
    }
}

#[test]
fn short_flags_reach_the_superblock() {
    let lab = Lab::new();
    let uuid = "0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90";
    let flags =
        "--size 64M -b2048 -I 512 -N 4096 -m 0.5 -L root -g 4096 -G 4 -O ^huge_file -O inline_data";
    lab.ext4img(&format!("build -o out.img {flags} -U {uuid}")).ok();
    let superblock = Superblock::of(&lab.path("out.img"));
    for (field, value) in [
        ("Block size", "2048"),
        ("Inode size", "512"),
        ("Inode count", "4096"),
        ("Reserved block count", "163"),
        ("Filesystem volume name", "root"),
        ("Blocks per group", "4096"),
        ("Flex block group size", "4"),
        ("Filesystem UUID", uuid),
    ] {
        assert_eq!(superblock.field(field), value);
    }
    assert!(
        superblock.features().contains("inline_data")
            && !superblock.features().contains("huge_file")
    );
}

/// Hashing a verity file keeps the build busy for long enough.
#[test]
fn progress_is_shown_on_a_terminal_only() {
    let lab = Lab::new();
    lab.write("slow.toml", "[[entry]]\npath = '/f'\ntype = 'file'\nsize = '200G'\nverity = true\n");
    let build = "timeout 3 ext4img build --manifest slow.toml -O verity -o out.img --threads 1";
    assert_mentions(
        lab.sh(&format!("TERM=xterm script -qc '{build}' /dev/null")).stdout,
        &["Writing"],
    );
    assert!(!lab.sh(&build.replace("timeout 3", "timeout 1")).stderr.contains("Writing"));
}

#[test]
fn manual_pages_and_completions_know_the_options() {
    let lab = Lab::new();
    assert_mentions(
        lab.sh("ext4img man pages; cat pages/ext4img-build.1").ok().stdout,
        &["grow\\-to", "journal\\-size"],
    );
    let script =
        "eval \"$(ext4img completions bash)\"; COMP_WORDS=(ext4img build --grow) COMP_CWORD=2
        _ext4img ext4img --grow build; echo $COMPREPLY";
    assert_eq!(lab.sh(script).ok().stdout, "--grow-to\n");
}

#[test]
fn a_synopsis_shows_no_option_without_its_value() {
    let lab = Lab::new();
    let script = "ext4img man pages; sed -n '/^.SH SYNOPSIS/,/^.fi/p' pages/ext4img-build.1";
    let synopsis = lab.sh(script).ok().stdout;
    assert_mentions(&synopsis, &["ext4img build [OPTIONS] \\-\\-output <IMAGE> [SOURCE]..."]);
    assert!(!synopsis.contains("bmap"), "{synopsis}");
}

#[test]
fn a_dash_is_standard_output_for_every_output() {
    let lab = Lab::new();
    lab.ext4img("build -o one.img --size 16M").ok();
    for command in [
        "fixture basic -o out.img --expect",
        "plan --svg",
        "inspect one.img --svg",
        "build -o out.img --bmap",
        "build -o out.img --size 32M --external-journal",
    ] {
        lab.sh(&format!("rm -f file; ext4img {command} file; test -s file; ext4img {command} - | cmp - file; test ! -e ./-"))
            .ok();
    }
    assert_mentions(lab.ext4img("inspect one.img --svg -").ok().stdout, &[", 1 block group<"]);
    for clash in [
        "fixture basic -o - --expect -",
        "plan --svg - --json",
        "inspect one.img --svg - --json",
        "build -o - --bmap -",
        "build -o out.img --bmap - --json",
        "fixture --all -o -",
        "man -",
    ] {
        lab.ext4img(clash).fails(2, &["standard output"]);
    }
    lab.sh("test ! -e ./-; ext4img plan --svg ./-; test -s ./-").ok();
}
