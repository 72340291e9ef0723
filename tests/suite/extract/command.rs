//! The arguments of `extract`, and what is at the output already.

use crate::support::*;
use ext4img::read::Image;
use ext4img::{Error, ExtractOptions, Extraction, Flag, Kind, Node, Remedy};

fn lab_with_image() -> Lab {
    let mut lab = Lab::new();
    let mut tree = tree_of([
        ("/etc/hosts", Node::file("hosts\n")),
        ("/etc/ssh/config", Node::file("config\n")),
        ("/lib", Node::symlink("/usr/lib")),
        ("/usr/lib/lost+found", Node::directory()),
    ]);
    tree.hard_link("/etc/hosts", "/usr/lib/hosts").unwrap();
    lab.build(&tree, &options(""));
    lab
}

#[test]
fn a_path_names_a_directory_or_a_single_entry() {
    let lab = lab_with_image();
    for (path, expected) in [
        ("/etc", "hosts ssh ssh/config"),
        ("etc/ssh/", "config"),
        ("/etc/ssh/../hosts", "hosts"),
        ("lib", "lib"),
        ("/lib/", "hosts lost+found"),
        ("/lost+found", ""),
        (
            "",
            "etc etc/hosts etc/ssh etc/ssh/config lib usr usr/lib usr/lib/hosts usr/lib/lost+found",
        ),
    ] {
        let script = format!(
            "rm -rf out tar; mkdir tar; ext4img extract 1.img '{path}' -o out
            ext4img extract 1.img '{path}' -o - | tar -x -C tar; diff -r --no-dereference out tar
            find out -mindepth 1 -printf '%P\\n' | sort | xargs"
        );
        assert_eq!(lab.sh(&script).ok().stdout.trim(), expected, "{path}");
    }
    let script =
        "mkdir -m 750 one; ext4img extract 1.img /lib/hosts -o one; cat one/hosts; stat -c %a one";
    assert_eq!(lab.sh(script).ok().stdout, "hosts\n750\n");
}

#[test]
fn slips_are_refused_and_leave_nothing() {
    let lab = lab_with_image();
    lab.sh("mkdir full; touch full/mine file; cp 1.img image.tar").ok();
    for (arguments, status, parts) in [
        ("1.img /none -o out", 1, &["1.img", "/none: no such file"][..]),
        ("file -o out", 1, &["file: not an ext2, ext3 or ext4 image"]),
        ("1.img -o full", 1, &["full: the directory is not empty", "--force"]),
        ("1.img -o file --force", 1, &["file", "not a directory"]),
        ("1.img -o none/out", 1, &["make its directory first"]),
        ("1.img -o out.tar.gz", 2, &["--compress gzip"]),
        ("1.img -o out.tar.gz --compress xz", 2, &["--compress gzip"]),
        ("1.img -o out --compress xz", 2, &[".tar.xz"]),
        ("1.img -o out.tar.bz2", 2, &["such an archive is not written", "-o -"]),
        ("1.img -o - --json", 2, &["share standard output"]),
        ("image.tar -o image.tar", 2, &["is an input too"]),
    ] {
        lab.ext4img(&format!("extract {arguments}")).fails(status, parts);
    }
    assert_eq!(lab.sh("echo * full/*").ok().stdout, "1.img file full image.tar full/mine\n");

    let image = Image::open(lab.path("1.img")).unwrap();
    let extraction = Extraction::new(&image, "/").unwrap();
    let error =
        extraction.write_directory(lab.path("full"), &ExtractOptions::default()).unwrap_err();
    assert!(matches!(error, Error::NotEmpty { .. }));
    assert_eq!(error.remedies(), [Remedy::ExtractOver]);
}

#[test]
fn force_merges_directories_and_never_writes_through_a_link() {
    let lab = lab_with_image();
    let script = "mkdir -p out/etc out/lib outside; echo old > outside/hosts; echo mine > out/etc/mine
        ln outside/hosts out/etc/hosts; ln -s ../outside out/usr; ln -s ../../outside out/etc/ssh
        setfacl -R -d -m u:77:r out
        ext4img extract 1.img -o out --force
        cat outside/* out/etc/{hosts,mine,ssh/config} out/usr/lib/hosts; readlink out/lib; getfacl -RPs out";
    assert_eq!(lab.sh(script).ok().stdout, "old\nhosts\nmine\nconfig\nhosts\n/usr/lib\n");
    lab.sh("rm out/lib; mkdir -p out/lib/mine; ext4img extract 1.img -o out --force")
        .fails(1, &["/lib: a directory with files in it is in its place"]);
    lab.sh("cp 1.img hosts; ext4img extract hosts /etc -o . --force")
        .fails(1, &["/etc/hosts: it would replace the image itself"]);
    lab.sh("cmp 1.img hosts; test -d out/lib/mine; mkdir -p new/lost+found; ext4img extract 1.img -o new").ok();
}

#[test]
fn what_tar_cannot_hold_is_a_warning_and_with_strict_an_error() {
    let mut lab = Lab::new();
    let socket = || Node::new(Kind::Socket);
    let locked = Node::file("").with_flag(Flag::Immutable);
    lab.build(&tree_of([("/a", socket()), ("/b", socket()), ("/c", locked)]), &options(""));
    let outcome = lab.sh("ext4img extract 1.img -o - | tar -t").ok();
    assert_eq!(outcome.stdout, "./\n./c\n");
    let parts =
        ["/a (the first of 2): the socket is left out", "/c: its flag immutable is not kept"];
    assert_mentions(outcome.stderr, &parts);
    lab.sh("echo old > a.tar; ext4img extract 1.img -o a.tar --strict").fails(1, &parts);
    assert_eq!(lab.sh("cat a.tar; ext4img extract 1.img -o a.tar -q 2>&1").ok().stdout, "old\n");
}

#[test]
fn a_full_disk_leaves_the_output_as_it_was() {
    let mut lab = Lab::new();
    let files = (0..20).map(|n| (format!("/{n}/data"), Node::file(Rng(n).bytes(100_000))));
    let image = lab.build(&tree_of(files), &options("")).0;
    let script = "cd $MNT; mkdir small; mount -t tmpfs -o size=1m tmpfs small; mkdir small/empty; echo old >small/a.tar
        for output in new empty a.tar; do ./ext4img extract 1.img -o small/$output 2>&1 | grep -c 'free some space'; done
        cat small/a.tar; find small | sort; umount small";
    let bench = super::workbench(&mut lab, &[image], "", tree_with_command());
    let printed = judge::Kernel::available().run(&[judge::Job::new(bench, script)]);
    assert_eq!(printed[0], "1\n1\n1\nold\nsmall\nsmall/a.tar\nsmall/empty\n");
}

#[test]
fn a_deep_tree_takes_few_descriptors() {
    let mut lab = Lab::new();
    let deep = "/directory".repeat(600);
    let mut tree = tree_of([(format!("{deep}/file"), Node::file("deep"))]);
    tree.insert(format!("{deep}/link"), Node::symlink("file")).unwrap();
    tree.hard_link(format!("{deep}/file"), "/top").unwrap();
    lab.build(&tree, &options(""));
    lab.sh("ulimit -n 40; ext4img extract 1.img -o out --threads 2
        ext4img verify 1.img out --owner 0:0; rm -r out")
        .ok();
}

#[test]
fn excluded_paths_are_left_out_and_not_read() {
    let lab = Lab::new();
    lab.sh("mkdir -p t/{d/cache,secret}; touch t/{cache,bad,secret/s,d/{a,b.pyc,cache/c}}; ln t/d/a t/d/z
        mke2fs -q -t ext4 -O encrypt -d t a 4M
        printf '%s\n' 'sif secret flags 0x80800' 'sif bad block[0] 0' | debugfs -w a")
        .ok();
    lab.ext4img("extract a -o out --exclude bad")
        .fails(1, &["/secret: ", "encrypted", "--exclude it"]);
    lab.ext4img("extract a -o out --exclude secret").fails(1, &["/bad: ", "--exclude it"]);
    assert!(!lab.ext4img("extract a /secret -o out").stderr.contains("--exclude"));
    for (arguments, expected) in [
        ("--exclude '{bad,secret,d}'", "cache"),
        ("--exclude '/[bs]*' --exclude cache/ --exclude '*.pyc'", "cache d d/a d/z"),
        ("/d --exclude /d/a --exclude 'd/cache/*'", "b.pyc cache z"),
        ("./d/../d/ --exclude '/d/[bc]*' --exclude /a --exclude d", "a z"),
    ] {
        let listed = lab.sh(&format!(
            "rm -rf out; ext4img extract a {arguments} -o out; mkdir out.d
            ext4img extract a {arguments} -o - | tar -xC out.d; diff -r out out.d; rm -r out.d
            find out -mindepth 1 -printf '%P\n' | sort | xargs"
        ));
        assert_eq!(listed.ok().stdout.trim(), expected, "{arguments}");
    }
}
