//! An ext image as a source.

use crate::support::*;
use judge::{Job, Kernel};

/// Prints every name, byte and attribute that a tree holds, as the kernel shows it.
pub const DESCRIBE: &str = r#"cd $MNT
all() { find . "$@" -print0 | sort -z; }
all | xargs -0 stat -c '%N %F %a %u %g %h %t %T %y'
all -type f | xargs -0r stat -c '%n %s'
all -type f | xargs -0r md5sum
all | xargs -0 getfattr -h -d -m - -e hex
"#;

#[test]
fn an_image_built_again_from_itself_has_the_same_bytes() {
    let mut lab = Lab::new();
    for words in [
        "",
        "profile=ext2 block-size=1k inode-size=128",
        "profile=ext3",
        "inline_data,ea_inode,casefold,verity,project,quota",
        "bigalloc cluster-size=16k",
    ] {
        let mut options = options(words);
        options.source_date_epoch = words.contains("ext3").then_some(1_700_000_000);
        let (first, _) = lab.build(&awkward(&options), &options);
        let source = ext4img::Source::parse(&first);
        let tree = ext4img::Tree::from_sources(&[source], &Default::default()).unwrap();
        assert_eq!(tree.warnings().len(), 0, "{words}");
        let (second, _) = lab.build(&tree, &options);
        lab.ext4img(&format!("diff {} {}", first.display(), second.display())).ok();
    }
}

#[test]
fn every_form_of_an_image_gives_the_same_tree() {
    let lab = Lab::new();
    lab.sh("mkdir -p d/sub; seq 100000 > d/sub/long; ln d/sub/long d/again; ln -s sub d/link
        head -c 200000 /dev/zero | tr '\\0' A > d/filled; truncate -s 5M d/holes
        ext4img build -q d -o plain.img
        img2simg plain.img sparse; ext4img build -q d -o own-sparse --format android-sparse
        cp plain.img booting; printf '\\xeb\\x58\\x90SYSLINUX' | dd of=booting conv=notrunc status=none
        truncate -s 40M disk; echo ,,L | sfdisk -q --label gpt disk
        dd if=plain.img of=disk bs=1M seek=1 conv=notrunc,sparse status=none
        xz -0k disk; zstd -q sparse; gzip -1k plain.img; lz4 -q < plain.img.gz > twice; img2simg disk disk.simg
        for form in plain.img sparse own-sparse booting disk disk.xz sparse.zst plain.img.gz twice disk.simg; do
            ext4img build -q --strict $form -o new.img; cmp new.img plain.img
            ext4img cat $form /link/long | cmp - d/again
            cat $form | ext4img build -q - -o new.img; cmp new.img plain.img
        done
        ext4img build -q - -o new.img < disk; cmp new.img plain.img
        ext4img build -q disk:disk.xz:1 -o new.img; cmp new.img plain.img
        ext4img diff plain.img sparse.zst; ext4img verify disk.xz d; ext4img verify plain.img sparse
        ext4img ls disk.xz --offset 1M; cat plain.img.gz plain.img > firmware
        ext4img ls firmware --offset $(stat -c %s plain.img.gz)
        ext4img build -q d --exclude long --owner 5:6 -o a; ext4img build -q sparse --exclude long --owner 5:6 -o b
        cmp a b")
        .ok();
    lab.sh("qemu-img convert -O qcow plain.img q; gzip -k q; qemu-img convert -O vmdk plain.img v
        head -c 9000 sparse > cut; head -c 900 disk.xz > cut.xz; head -c 1M plain.img > short
        tar -czf tar.gz d")
        .ok();
    let qcow = "qemu-img convert -f qcow -O raw";
    for (file, message) in [
        ("q", qcow),
        ("q.gz", qcow),
        ("v", "qemu-img convert -f vmdk"),
        ("cut", "Android sparse image is cut short"),
        ("cut.xz", "cut short"),
        ("short", "cut short"),
    ] {
        lab.ext4img(&format!("build {file} -o out")).fails(1, &[&format!("{file}: "), message]);
        lab.ext4img(&format!("ls {file}")).fails(1, &[&format!("{file}: "), message]);
    }
    lab.ext4img("inspect tar.gz").fails(1, &["not an ext2, ext3 or ext4 image"]);
    lab.ext4img("build plain.img -o plain.img").fails(2, &["is an input too"]);
}

#[test]
fn what_other_tools_and_the_kernel_wrote_is_kept() {
    const FILL: &str = "cd $MNT; mkdir -p a/b many; seq 50000 > a/long; ln a/long a/b/again; echo x > tiny
        for n in $(seq 150); do echo $n > many/a-name-of-some-length-$n; done; rm many/*7
        ln -s a/long short; ln -s $(seq -s / 60) slow; mknod null c 1 3; mknod big b 300 70000; mkfifo pipe
        echo end | dd of=holes bs=1k seek=9000; chown 70000:80000 a; chmod 4751 tiny
        dd if=/dev/zero of=dense bs=64k count=4; setfattr -n user.big -v $(seq -s , 150) a/long
        setfattr -h -n trusted.t -v 1 short; chattr +dA a/b; ln -s x a/b/inherits; chattr +i tiny
        fallocate -l 1M unwritten || true";
    let lab = Lab::new();
    let kinds =
        ["ext2 -I 128", "ext3", "ext4 -b 4096", "ext4 -O inline_data,meta_bg,^resize_inode"];
    let images = Vec::from_iter((0..kinds.len()).map(|n| lab.path(&format!("{n}.img"))));
    for (n, kind) in kinds.iter().enumerate() {
        lab.sh(&format!("mke2fs -q -t {kind} {n}.img 16M")).ok();
    }
    let kernel = Kernel::available();
    kernel.run(&Vec::from_iter(images.iter().map(|image| Job::new(image, FILL))));
    lab.sh("mkdir -p d/e; seq 90000 > d/e/f; genext2fs -b 4096 -d d 4.img
        for n in 0 1 2 3 4; do ext4img build -q --strict $n.img -o $n.new; done")
        .ok();
    let script = format!(
        "{DESCRIBE} [ -e tiny ] || exit 0
        lsattr -d tiny a/b | sed 's/[-eN]//g'; [ $(stat -c %b dense) -ge 512 -a $(stat -c %b holes) -le 128 ]
        filefrag -v unwritten | grep -o unwritten, | uniq"
    );
    let files =
        (0..5).flat_map(|n| ["img", "new"].map(|ending| lab.path(&format!("{n}.{ending}"))));
    let jobs = files.inspect(|file| judge::fsck(file));
    let jobs = jobs.map(|file| Job { mount_options: "ro".into(), ..Job::new(file, &script) });
    let seen = kernel.run(&Vec::from_iter(jobs));
    seen.chunks(2).for_each(|pair| assert_eq!(pair[0], pair[1]));
    assert_mentions(&seen[5], &["user.big", "unwritten,", "i tiny", "dA a/b"]);
}

#[test]
fn files_that_share_blocks_each_get_their_own() {
    let lab = Lab::new();
    lab.sh("mkdir d; seq 300000 > d/a; for n in 1 2 3 4; do : > d/copy$n; done
        mke2fs -q -t ext4 -O ^has_journal -b 4096 -d d shared.img 4M
        for n in 1 2 3 4; do echo copy_inode a copy$n; cp d/a d/copy$n; done | debugfs -w -f - shared.img")
        .ok();
    lab.ext4img("build shared.img -o new.img").fails(1, &["more blocks than the filesystem has"]);
    lab.sh(
        "debugfs -w -R 'feature shared_blocks' shared.img; ext4img build -q shared.img -o new.img
        for n in 1 2 3 4; do debugfs -R \"cat copy$n\" new.img | cmp - d/a; done",
    )
    .ok();
    judge::fsck(&lab.path("new.img"));
}

#[test]
fn what_cannot_be_kept_is_named() {
    let lab = Lab::new();
    lab.sh("mkdir -p d/dir/inner d/secret; seq 9000 | tee d/dir/file d/secret/key > d/top
        mke2fs -q -t ext4 -O encrypt -d d good.img 8M")
        .ok();
    let change = |request: &str| {
        lab.sh(&format!("cp good.img bad.img; debugfs -w -R '{request}' bad.img")).ok();
    };
    for (request, path, problem) in [
        ("sif /secret flags 0x80800", "/secret", "is encrypted"),
        ("sif /dir/file flags 0x80800", "/dir/file", "is encrypted"),
        ("sif /dir/file block[0] 0", "/dir/file", "no magic number"),
        ("clri /dir/file", "/dir/file", "inode"),
        ("zap_block -f /dir -p 7 0", "/dir", "checksum is wrong"),
        ("link /dir /dir/inner/loop", "/dir/inner/loop", "reached again"),
        ("link <8> /dir/journal", "/dir/journal", "it is no file"),
    ] {
        change(request);
        let named = format!("bad.img: {path}: ");
        lab.ext4img("build bad.img -o out.img").fails(1, &[&named, problem, "--exclude"]);
        assert!(!lab.path("out.img").exists());
        lab.ext4img(&format!("plan bad.img --exclude {path}")).ok();
        if !path.ends_with("journal") {
            let script = format!("ext4img ls -lR bad.img && ext4img cat bad.img {path}");
            lab.sh(&script).fails(1, &[&named, problem]);
        }
    }
    for (request, kind) in [
        ("fallocate /top 100 200", "lost_preallocation"),
        ("ea_set /top system.other x", "unlisted_xattr"),
    ] {
        change(request);
        let warning = &lab.ext4img("plan bad.img --json").json()["warnings"][0];
        assert_eq!([&warning["kind"], &warning["path"]], [kind, "/top"]);
    }
}

#[test]
fn a_verity_digest_is_kept_or_its_change_is_a_warning() {
    let lab = Lab::new();
    lab.sh("mke2fs -q -t ext4 -b 4096 -O verity old.img 8M").ok();
    let enable = "cd $MNT; seq 9000 | tee plain salted > wide; fsverity enable plain
        fsverity enable --salt 00ff salted; fsverity enable --hash-alg sha512 wide";
    let measure = "fsverity measure $MNT/plain; cmp $MNT/plain $MNT/wide";
    let old = Kernel::Qemu.run(&[Job::new(lab.path("old.img"), format!("{enable}; {measure}"))]);
    let warning = &lab.ext4img("build old.img -O verity -o new.img --json").json()["warnings"][0];
    assert_eq!((&warning["kind"], &warning["count"]), (&"changed_verity".into(), &2.into()));
    assert_eq!(Kernel::Qemu.run(&[Job::new(lab.path("new.img"), measure)]), old);
}

#[test]
fn an_image_that_changes_during_the_build_is_named() {
    let mut lab = Lab::new();
    let (old, _) = lab.build(&tree_of([("/a", ext4img::Node::file("a"))]), &options(""));
    let tree =
        ext4img::Tree::from_sources(&[ext4img::Source::parse(&old)], &Default::default()).unwrap();
    lab.sh("touch -d @5 1.img").ok();
    let error = ext4img::plan(&tree, &options("")).unwrap().to_vec().unwrap_err();
    assert_mentions(error, &["1.img", "changed"]);
}
