//! Every command that writes, against every kind of file that someone would hate to lose.

use crate::support::*;

/// Each precious file, in the order of the columns below. `input` is read by the command as well.
const PRECIOUS: [&str; 7] = ["archive", "gpt", "mbr", "qcow2", "sparse", "fat", "input"];

const SETUP: &str = "mkdir root; echo new > root/file; ext4img build root -o a.img --size 2M --profile ext2
    tar -czf archive root; truncate -s 12M gpt mbr fat
    printf 'label: gpt\\n1M,4M\\n5M,4M\\n' | sfdisk -q gpt; printf '1M,4M\\n5M,4M\\n' | sfdisk -q mbr
    for disk in gpt mbr fat; do mkfs.vfat --offset 2048 $disk 4096; done
    qemu-img convert -O qcow2 gpt qcow2; img2simg gpt sparse";

/// In each row, `$out` is the precious file. A letter says what the command does to it: `R` refuses
/// until it is forced, `W` writes with a warning, `w` writes, and `N` never writes, with status 1 or 2.
/// A qcow2, a sparse image or a file with no partition table could be an earlier output, and so may be
/// replaced as a whole. Each row has its flag to force, if there is one, and the file that it reads.
const COMMANDS: &[(&str, &str, &str, &str)] = &[
    ("RRRwwwN", "--force", "a.img", "build $in -o $out"),
    ("RRRwwwN", "--force", "a.img", "build $in -o $out --format qcow2"),
    ("RRRwwwN", "--force", "a.img", "build $in -o x --bmap $out"),
    ("RRRwwwN", "--force", "a.img", "build $in -o x --dm-verity-file $out"),
    ("RRRwwwN", "--force", "a.img", "build $in -o x --external-journal $out --size 16M"),
    ("RRRwwwN", "--force", "a.img", "build --base $in -o x --bmap $out"),
    ("RRRRRwN", "--force", "a.img", "build $in -o $out --offset 2048 --size 2M --profile ext2"),
    ("RWWRRWN", "--force", "a.img", "build $in -o $out --offset 1M --size 2M --profile ext2"),
    ("NRRNNNN", "--force", "a.img", "build $in -o $out --partition 1 --profile ext2"),
    ("RRRwwwN", "--force", "a.img", "edit a.img --add $in:/f --size 8M -o $out"),
    ("RRRwwwN", "--force", "a.img", "edit $in -o x --dm-verity-file $out"),
    ("wRRwwwN", "--force", "a.img", "extract $in -o $out"),
    ("wRRwwwN", "--force", "a.img", "extract a.img --since $in -o docker-archive:$out"),
    ("RRRwwwN", "", "a.img", "plan $in --svg $out"),
    ("RRRwwwN", "", "a.img", "inspect $in --svg $out"),
    ("RRRwwwN", "", "recipe", "fixture ./$in -o $out"),
    ("RRRwwwN", "", "recipe", "fixture ./$in -o x --expect $out"),
    ("RRRwww-", "", "a.img", "conform --only empty --junit $out -- ext4img extract {image} -o -"),
    ("RRRwww-", "", "a.img", "man ."),
    // mke2fs writes over anything in a script, and callers rely on that.
    ("wwwwwwN", "-F", "a.img", "mke2fs -q -d $in $out 2M"),
    ("wwwwwwN", "-F", "a.img", "mke2fs -q -d $in -E android_sparse $out 2M"),
    ("WWWWWwN", "-F", "a.img", "mke2fs -q -d $in -E offset=2048 $out 2M"),
    ("WWWWWWN", "-F", "a.img", "mke2fs -q -d $in -E offset=1048576 $out 2M"),
];

#[test]
fn no_command_destroys_a_precious_file_in_silence() {
    let lab = Lab::new();
    lab.sh(SETUP).ok();
    lab.write("recipe", "[filesystem]\nsize = 'min'");
    for (verdicts, force, input, command) in COMMANDS {
        for (verdict, kind) in verdicts.chars().zip(PRECIOUS).filter(|(verdict, _)| *verdict != '-')
        {
            // The name suits `extract` and `man`. The input is reached by a second name.
            let out = if command.starts_with("man") { "ext4img.1" } else { "out.tar" };
            let (original, link) = if kind == "input" { (*input, "-f") } else { (kind, "") };
            let run = |flag: &str| {
                let ran = lab.sh(&format!(
                    "in=in out={out}; rm -f x in $out; cp {input} in; cp {original} $out
                    test -z '{link}' || ln {link} in $out; ext4img {command} {flag} < /dev/null"
                ));
                let read = |name| std::fs::read(lab.path(name)).unwrap();
                let outcome = match (ran.status, read(original) == read(out)) {
                    (Some(0), false) if ran.stderr.contains(&format!("warning: {out}")) => 'W',
                    (Some(0), false) => 'w',
                    (Some(1 | 2), true) if !lab.path("x").exists() => 'N',
                    _ => '?',
                };
                (outcome, ran.stderr)
            };
            let (outcome, said) = run("");
            assert_eq!(
                outcome,
                if verdict == 'R' { 'N' } else { verdict },
                "{command} on {kind}: {said}"
            );
            match verdict {
                'R' if force.is_empty() => assert_mentions(said, &[out, "remove it first"]),
                'R' | 'W' => assert_mentions(said, &[out, force]),
                _ => {}
            }
            if !force.is_empty() && verdict != 'w' {
                let (outcome, said) = run(force);
                assert_eq!(
                    outcome,
                    if verdict == 'N' { 'N' } else { 'w' },
                    "{command} {force} on {kind}: {said}"
                );
            }
        }
    }
}

#[test]
fn an_earlier_output_is_replaced_without_force() {
    let lab = Lab::new();
    lab.sh(&format!(
        "{SETUP}; for disk in mbr gpt; do ext4img build root -o $disk --partition 2 --profile ext2; done
        for again in 1 2; do
            ext4img build root -o own --gpt linux -L $again
            for disk in mbr gpt; do ext4img edit $disk -o $disk.new -L $again --size $((4 + again))M; done
        done"
    ))
    .ok();
    lab.ext4img("edit mbr -o gpt.new")
        .fails(1, &["gpt.new: it holds a partition table", "--force"]);
    lab.sh("sfdisk -q --disk-id mbr.new 0x12345678; ext4img edit mbr -o mbr.new")
        .fails(1, &["--force"]);
}

#[test]
fn a_dead_filesystem_under_a_new_partition_table_is_not_edited() {
    let lab = Lab::new();
    lab.sh("mkdir root; echo live > root/file; mke2fs -q -t ext4 disk 32M
        echo 8M,16M | sfdisk -q --wipe never disk 2> /dev/null
        mke2fs -qF -t ext4 -d root -E offset=$((8 << 20)) disk 16M; cp disk before")
        .ok();
    for command in ["edit disk -L new", "ls disk", "build disk -o x"] {
        lab.ext4img(command)
            .fails(1, &["both a filesystem at offset 0 and", "1 (16 MiB, an ext filesystem)"]);
    }
    lab.sh("cmp disk before; ext4img ls disk --offset 0; ext4img edit disk --partition 1 -L new
        e2fsck -fn 'disk?offset=8388608'; debugfs -R 'cat file' 'disk?offset=8388608' | grep live")
        .ok();
}

#[test]
fn edits_of_one_file_take_turns() {
    let lab = Lab::new();
    let listed = lab.sh("echo x > file; ext4img build -o image --size 8M
        for n in $(seq 24); do ext4img edit image -q --no-sync --add file:/added-$n & all+=($!); done
        for job in ${all[@]}; do wait $job; done
        flock image ext4img edit image --add file:/added-under-flock; debugfs -R 'ls -p' image");
    assert_eq!(listed.ok().stdout.matches("/added-").count(), 25);
    judge::fsck(&lab.path("image"));
}

#[test]
fn an_output_that_would_not_be_what_was_asked_for_is_refused() {
    let lab = Lab::new();
    lab.ext4img("build -o x --gpt root-x86-64 --gpt home").fails(2, &["--gpt", "give one"]);
    for flag in ["-o x --dm-verity-file", "-o x --bmap", "-o x --external-journal", "-o"] {
        for name in ["disk:d.img:verity-a", "oci:image"] {
            match flag.ends_with("verity-file") && name.starts_with("disk:") {
                true => {
                    lab.ext4img(&format!("build {flag} {name}")).fails(1, &["d.img: cannot read"])
                }
                false => lab.ext4img(&format!("build {flag} {name}")).fails(2, &[name, "./"]),
            }
        }
    }
    assert_eq!(lab.sh("ls -A").ok().stdout, "");
    lab.sh("ext4img build -o ./disk:1 --gpt home --gpt home; ext4img build -o disk:1").ok();
}
