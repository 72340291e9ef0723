//! `ls`, `cat`, `extract` and `diff` take whatever `build` takes, and `diff` can leave fields out.

use crate::support::*;
use serde_json::json;

#[test]
fn every_source_reads_like_an_image_of_it() {
    let lab = Lab::new();
    lab.sh("mkdir -p d/etc/empty; seq 99999 >d/etc/a; ln d/etc/a d/b; ln -s etc d/link; mkfifo d/fifo
        truncate -s 1M d/hole; find d -exec touch -h -d @1000 {} +
        tar -C d -cf d.tar .; gzip -k d.tar; (cd d; bsdtar --format newc -cf ../d.cpio .); gzip -k d.cpio
        umoci init --layout image; umoci new --image image:v1; umoci raw add-layer --image image:v1 d.tar
        skopeo --insecure-policy --tmpdir . copy -q oci:image:v1 docker-archive:docker.tar
        ext4img build d -o a.img --gpt linux; ext4img extract a.img -o a.tar
        ext4img ls -lR a.img | grep -v '^d' >files")
        .ok();
    let sources = "d d.tar d.tar.gz d.cpio d.cpio.gz - <(cat<d.tar) oci:image:v1 docker-archive:docker.tar \
        layer:d.tar disk:a.img:1";
    for source in sources.split(' ') {
        lab.sh(&format!(
            "ext4img ls -lR {source} <d.tar | grep -v '^d' | diff - files
            test \"$(ext4img ls {source} /link/ <d.tar | xargs)\" = 'a empty'
            ext4img cat {source} /link/a <d.tar | cmp - d/b
            ext4img extract {source} -o - <d.tar | cmp - a.tar
            rm -rf out; ext4img extract {source} /etc -o out --exclude empty <d.tar; test $(ls out) = a
            ext4img extract {source} /link/a -o - <d.tar | tar -xO ./a | cmp - d/b
            ext4img diff d {source} <d.tar; ext4img diff {source} disk:a.img:1 <d.tar"
        ))
        .ok();
        lab.ext4img(&format!("cat {source} /etc <d.tar")).fails(1, &["/etc", "a directory"]);
        lab.ext4img(&format!("ls {source} /none <d.tar")).fails(1, &["/none", "no such"]);
    }
    lab.ext4img("ls d --partition 1").fails(2, &["--partition"]);
    lab.ext4img("ls disk:a.img:1 --partition 1").fails(2, &["--partition"]);
    lab.ext4img("ls d --platform linux/arm64").fails(2, &["--platform"]);
    lab.ext4img("ls oci:image --platform plan9/mips").fails(1, &["plan9/mips"]);
    lab.ext4img("diff - - <d.tar").fails(2, &["only once"]);
}

#[test]
fn each_difference_names_its_field_and_can_be_ignored() {
    let lab = Lab::new();
    lab.sh("mkdir d; echo 1 >d/f; ln -s f d/link; ext4img build d -o a.img").ok();
    let fields = |arguments: &str| {
        let ran = lab.ext4img(&format!("diff {arguments} --json"));
        let report: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
        let found = report["differences"].as_array().unwrap();
        assert_eq!(
            (ran.status, &report["same"]),
            (Some((!found.is_empty()).into()), &json!(found.is_empty()))
        );
        Vec::from_iter(found.iter().map(|it| it["field"].as_str().unwrap())).join(" ")
    };
    for (requests, ignore, expected) in [
        ("sif f atime 20200101", "", "atime"),
        ("sif f atime 20200101", "--ignore atime", ""),
        ("sif f atime 20200101; sif f ctime 20200101", "--ignore atime", "ctime"),
        ("sif f atime 20200101; sif f mtime 20200101", "", "mtime"),
        ("sif f atime 20200101; ssv mtime 20200101", "--ignore times", ""),
        ("sif f uid 77; sif f mode 0100600; ea_set f user.a 1", "--ignore owner", "mode xattrs"),
        ("sif f uid 77; sif f crtime 20200101", "--ignore attributes", "crtime"),
        ("sif f size 1", "", "size"),
        ("sif f size 1", "--ignore size", "content"),
        (
            "sif f size 1; ssv volume_name x",
            "--ignore size,content --ignore superblock_times",
            "label",
        ),
        ("rm link", "--ignore superblock_times", "removed"),
        ("sif f generation 9", "--ignore atime", "bytes"),
    ] {
        lab.write("requests", requests.replace("; ", "\n"));
        lab.sh("cp a.img b.img; debugfs -w -f requests b.img").ok();
        assert_eq!(fields(&format!("a.img b.img {ignore}")), expected, "{requests}");
    }
    lab.sh("cp -a d e; echo >e/new; touch -r d e").ok();
    assert_eq!(
        [fields("a.img e"), fields("e a.img"), fields("d e")],
        ["added", "removed", "added"]
    );
    lab.ext4img("diff a.img b.img --ignore time").fails(2, &["atime", "times"]);
}
