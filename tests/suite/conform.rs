//! `conform`, tried on our own `extract`, on debugfs, and on readers that go wrong on purpose.

use crate::support::*;
use serde_json::Value;
use std::collections::BTreeMap;

/// Runs it with the temporary directory in the lab, and gives each fixture's row by its name.
fn conform(lab: &Lab, arguments: &str) -> (Option<i32>, BTreeMap<String, Value>) {
    let ran = lab.sh(&format!("mkdir -p tmp; TMPDIR=$PWD/tmp ext4img conform --json {arguments}"));
    let report: Value = serde_json::from_str(&ran.stdout).expect(&ran.stderr);
    let rows = report["fixtures"].as_array().unwrap().iter();
    (ran.status, rows.map(|row| (row["name"].as_str().unwrap().into(), row.clone())).collect())
}

#[test]
fn our_own_extract_passes_everything() {
    let lab = Lab::new();
    for output in ["-", "{out}"] {
        let (status, rows) = conform(&lab, &format!("-- ext4img extract {{image}} -o {output}"));
        assert_eq!(rows.len(), ext4img::Fixture::catalogue().count());
        for (name, row) in &rows {
            let verdicts: &[_] = match row["state"].as_str().unwrap() {
                "clean" => &["right"],
                "needs-recovery" => &["replayed"],
                _ => &["refused", "survived"],
            };
            assert!(verdicts.iter().any(|verdict| row["verdict"] == *verdict), "{row}");
            // In an archive, only the socket is excused.
            assert!(output != "-" || row["excused"] == u8::from(name == "file-types"), "{row}");
        }
        assert_eq!((status, lab.sh("ls -A tmp").stdout), (Some(0), String::new()));
    }
}

#[test]
fn what_only_root_can_make_is_not_held_against_a_reader() {
    let directory = tempfile::tempdir().unwrap();
    let conform = "TMPDIR=$PWD ./ext4img conform --only '{file-types,acls,xattrs,flags,basic}' --";
    let script = format!("{conform} ./ext4img extract {{image}} -o {{out}}; ls");
    let said = as_ordinary_user(directory.path(), &script).ok().stdout;
    assert!(said.ends_with("5 right\next4img\nscript\n"), "{said}");
    // debugfs also makes `lost+found`, which `extract` leaves out.
    let script = "PATH=$PATH:/sbin TMPDIR=$PWD ./ext4img conform --only unwritten-junk -- \
                  debugfs -R 'rdump / {out}' {image}";
    let said = as_ordinary_user(directory.path(), script).ok().stdout;
    assert!(said.ends_with("1 right\n"), "{said}");
}

#[test]
fn each_way_to_go_wrong_gets_its_verdict() {
    let lab = Lab::new();
    let extract = "ext4img extract -q $1 -o $2; cd $2";
    for (fixture, script, verdict, words) in [
        (
            "unwritten-junk",
            "printf x | dd of=mixed bs=1 seek=9000 conv=notrunc",
            "wrong",
            "unwritten-read",
        ),
        ("four-times", "touch -d @1200000000 file", "wrong", r#"["times-swapped"]"#),
        ("four-times", "touch -d @1100000000 file", "wrong", "nanoseconds-dropped"),
        ("file-types", "cp -a hard copy; mv copy hard", "wrong", "is not a hard link"),
        ("basic", "chmod 600 hello.txt", "wrong", "its mode is 0600, not 0644"),
        ("basic", "rm hello.txt; touch more", "wrong", "should not be there"),
        ("basic", "ln -sfn other link", "wrong", "it leads to `other`"),
        ("xattrs", "setfattr -x user.empty in-inode", "wrong", "user.empty is missing"),
        ("basic", "echo 'no luck' >&2; exit 3", "refused", "status 3: no luck"),
        ("basic", "kill -SEGV $$", "crashed", "SIGSEGV"),
        ("bad-link-count", "exit 101", "crashed", "a panic"),
        (
            "bad-link-count",
            "printf 'fatal error: stack overflow\\n\\ngoroutine 1 [running]:\\n' >&2; exit 2",
            "crashed",
            "stack overflow",
        ),
        ("basic", "echo 'fatal error: no luck' >&2; exit 2", "refused", "no luck"),
        ("bad-link-count", "mkdir -p $(seq -s/ 1500); chmod 0 1; sleep 99 & wait", "timed-out", ""),
        ("journal-4k-replay", "echo never > changed", "wrong", "byte 0"),
    ] {
        lab.write("reader", format!("set -e; {extract}; {script}"));
        let limit = if verdict == "timed-out" { 2 } else { 60 };
        let arguments = format!(
            "--only {fixture} --timeout {limit} --keep kept -- sh reader {{image}} {{out}}"
        );
        let (status, rows) = conform(&lab, &arguments);
        assert_eq!((status, &rows[fixture]["verdict"]), (Some(1), &verdict.into()), "{rows:?}");
        assert_mentions(&rows[fixture], &[words]);
        let again = rows[fixture]["made_by"].as_str().unwrap();
        assert_eq!(
            lab.sh(&format!("{again}; cmp {fixture}.img kept/{fixture}.img; ls -A tmp"))
                .ok()
                .stdout,
            ""
        );
    }
    let (_, rows) = conform(&lab, "--only basic -- echo {image}");
    assert_mentions(&rows["basic"], &["wrong", "its output: "]);
}

#[test]
fn options_choose_fixtures_and_name_known_failures() {
    let lab = Lab::new();
    let debugfs = "--ignore nanoseconds,xattrs -- debugfs -R 'rdump / {out}' {image}";
    // debugfs does not set a symlink's time.
    for (ignored, status) in [("acls", 1), ("symlinks", 0), ("symlink-attributes", 0)] {
        let (found, rows) = conform(&lab, &format!("--only basic --ignore {ignored} {debugfs}"));
        assert_eq!(found, Some(status), "{ignored}: {rows:?}");
    }
    let (status, rows) = conform(
        &lab,
        &format!("--edition 1 --state needs-recovery --without-feature block_size=1024 {debugfs}"),
    );
    assert!(
        rows.len() == 4 && rows.values().all(|row| row["verdict"] == "not-replayed"),
        "{rows:?}"
    );
    assert_eq!(status, Some(0));
    assert_eq!(
        conform(&lab, &format!("--only journal-4k-replay --require-replay {debugfs}")).0,
        Some(1)
    );

    let chosen = "--edition 1 --feature inode_size=128,casefold --skip 'ext2-*' --junit r.xml";
    let reader = "-- sh -c 'case $0 in *128.img) ext4img extract $0 -o -;; *) echo \"<&\" >&2; false;; esac' {image}";
    let (status, rows) = conform(&lab, &format!("{chosen} --known 'block-*' {reader}"));
    assert_eq!(
        (status, Vec::from_iter(rows.keys().map(String::as_str))),
        (Some(1), vec!["block-2k", "casefold", "inode-128"])
    );
    let tags = "import xml.etree.ElementTree as x; print(*[c[0].tag for c in x.parse('r.xml').iter('testcase')])";
    assert_eq!(
        lab.sh(&format!("python3 -c \"{tags}\"")).ok().stdout,
        "skipped failure system-out\n"
    );
    lab.write("known", "\u{FEFF}# Not yet.\r\nblock-*  # 2 KiB\r\n\r\ncasefold\r\ninode-128");
    let said = lab.ext4img(&format!("conform {chosen} --known-file known {reader}")).ok().stdout;
    assert_mentions(said, &["though listed as a known failure", "1 passed, 0 failed, 2 known"]);

    lab.write("known", "basic\nbasci\n");
    for (arguments, status, words) in [
        ("-- true", 2, "{image}"),
        ("-- no-such-reader {image}", 2, "cannot run no-such-reader"),
        ("--only 'htre-*' -- true {image}", 2, "no fixture matches"),
        ("--feature bigaloc -- true {image}", 2, "no feature"),
        ("--only basic --state corrupt -- true {image}", 2, "no fixture to try"),
        ("--known-file known -- true {image}", 1, "known:2: no fixture matches"),
    ] {
        lab.ext4img(&format!("conform {arguments}")).fails(status, &[words]);
    }
}

#[test]
fn an_interruption_leaves_no_reader_and_no_files() {
    let lab = Lab::new();
    lab.sh("mkdir tmp; TMPDIR=$PWD/tmp ext4img conform --only basic -- sh -c 'echo $$ > pid; exec sleep 99' {image} &
        until test -s pid; do sleep 0.05; done; kill $!; wait $! || true; test -z \"$(ls -A tmp)\"
        for _ in $(seq 100); do grep -qs 'State:.S' /proc/$(cat pid)/status || exit 0; sleep 0.1; done; false")
        .ok();
}
