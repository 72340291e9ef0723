//! Container images, as umoci and skopeo write them.

mod back;
mod choice;
mod configuration;
mod layer;
mod round_trip;

use crate::support::*;
use judge::{Job, Kernel, Listing};

const SKOPEO: &str = "skopeo --insecure-policy --tmpdir . copy --quiet";

/// An image `oci:image:v1` of three layers that add, change and remove.
fn layered() -> Lab {
    let lab = Lab::new();
    lab.sh("umoci init --layout image; umoci new --image image:v1
        layer() { umoci unpack --rootless --image image:v1 bundle; (cd bundle/rootfs; eval \"$1\")
            umoci repack --image image:v1 bundle; rm -rf bundle; }
        layer 'mkdir -p etc usr/lib var/cache/x swap; seq 99999 > usr/lib/big; echo 1 | tee etc/{a,b} var/cache/x/y swap/z
            ln etc/a etc/hard; ln -s usr/lib lib; setfattr -n user.kept -v 0x000a usr/lib/big'
        layer 'rm -r etc/b var/cache swap; echo 2 > swap; echo 2 > etc/c; touch $(printf %0200d 0) é'
        layer 'mkdir var/cache; echo 3 > var/cache/new; rm lib; mkdir lib; echo 3 > lib/own; chmod 700 usr'
        umoci gc --layout image").ok();
    lab
}

#[test]
fn every_form_of_an_image_holds_what_umoci_unpacks() {
    let mut lab = layered();
    let build = "--owner $(id -u):$(id -g) --no-sync -o";
    lab.sh(&format!("umoci unpack --rootless --image image:v1 bundle; ext4img build oci:image:v1 {build} first.img")).ok();
    lab.expect("first.img", Listing::of(&lab.path("bundle/rootfs")));
    lab.judge();
    for (make, source) in [
        ("true".into(), "oci:image"),
        (format!("{SKOPEO} oci:image:v1 oci-archive:oci.tar:v1"), "oci-archive:oci.tar"),
        (
            format!("{SKOPEO} oci:image:v1 docker-archive:docker.tar:demo:latest"),
            "docker-archive:docker.tar",
        ),
        ("gzip -k docker.tar".into(), "docker-archive:docker.tar.gz:demo"),
        (
            format!("{SKOPEO} --dest-compress-format zstd docker-archive:docker.tar oci:zstd:v2"),
            "oci:zstd:v2 --platform linux/$(dpkg --print-architecture)",
        ),
    ] {
        lab.sh(&format!("{make}; ext4img build {source} {build} out.img; cmp first.img out.img"))
            .ok();
    }
}

#[test]
fn whiteouts_hide_only_what_lies_below() {
    let lab = Lab::new();
    let lower = "file('d/old', ''); file('d/sub/old', ''); file('e/gone', ''); file('e/kept', ''); file('same', '1')
        file('etc/safe', ''); symlink('link', 'etc')";
    let upper = "file('d/new', ''); file('d/.wh..wh..opq', ''); file('e/.wh.gone', ''); directory('e'); file('same', '2')
        file('.wh.same', ''); file('link/.wh..wh..opq', ''); directory('link'); file('absent/.wh.x', ''); link('hard', 'e/kept')";
    write_tar(&lab, "lower.tar", lower);
    write_tar(&lab, "upper.tar", upper);
    // `umoci insert` writes a layer without an end marker.
    lab.sh("umoci init --layout image; umoci new --image image:v1; echo 3 > inserted
        for layer in lower upper; do umoci raw add-layer --image image:v1 $layer.tar; done
        umoci insert --rootless --image image:v1 inserted /inserted; ext4img build oci:image -o out.img").ok();
    let script = "cd $MNT; find . -mindepth 1 | sort | xargs; cat same inserted";
    let expected = "./d ./d/new ./e ./e/kept ./etc ./etc/safe ./hard ./inserted ./link ./lost+found ./same\n23\n";
    assert_eq!(Kernel::available().run(&[Job::new(lab.path("out.img"), script)]), [expected]);
}

#[test]
fn an_archive_of_an_image_may_come_on_standard_input() {
    let lab = layered();
    lab.sh(&format!("{SKOPEO} oci:image:v1 oci-archive:oci.tar:v1; {SKOPEO} oci:image:v1 docker-archive:docker.tar:demo:1
        ext4img build oci:image -o first.img --strict --no-sync
        same() {{ ext4img build $1 -o out.img --strict --no-sync; cmp first.img out.img; }}
        cat docker.tar | same docker-archive:-; gzip < docker.tar | same docker-archive:-:demo:1
        same docker-archive:- < docker.tar; cat oci.tar | same oci-archive:-:v1")).ok();
    lab.sh("cat docker.tar | ext4img plan docker-archive:-:demo:2")
        .fails(1, &["standard input: no image has the tag `demo:2`"]);
    lab.sh("(cat docker.tar; echo more) | ext4img plan docker-archive:- --strict")
        .fails(1, &["standard input: the bytes after the end"]);
}

#[test]
fn hard_links_into_the_store_of_aufs_are_one_file() {
    let lab = Lab::new();
    let layer = "file('.wh..wh.aufs', ''); directory('.wh..wh.orph'); file('.wh..wh.orph/x', ''); link('early', '.wh..wh.plnk/1.2')
        directory('./.wh..wh.plnk'); add('./.wh..wh.plnk/1.2', 'shared', mode=0o4711, uid=5); file('.wh..wh.plnk/3.4', 'unused')
        link('a', '.wh..wh.plnk/1.2'); link('d/b', './.wh..wh.plnk/1.2'); link('.wh.gone', '.wh..wh.aufs')";
    write_tar(&lab, "lower.tar", "file('gone', '')");
    write_tar(&lab, "upper.tar", layer);
    lab.sh("umoci init --layout image; umoci new --image image:v1
        for layer in lower upper; do umoci raw add-layer --image image:v1 $layer.tar; done
        ext4img build oci:image -o out.img --strict")
        .ok();
    judge::fsck(&lab.path("out.img"));
    let script = "cd $MNT; find . -mindepth 1 | sort | xargs; stat -c '%h %a %u' a; cat d/b";
    let expected = "./a ./d ./d/b ./early ./lost+found\n3 4711 5\nshared";
    assert_eq!(Kernel::available().run(&[Job::new(lab.path("out.img"), script)]), [expected]);
}

#[test]
fn tags_and_platforms_choose_an_image() {
    let lab = Lab::new();
    lab.write("join.py", "import hashlib, json
index = json.load(open('image/index.json'))
entries = [dict(m, annotations={}, platform=dict(os='linux', architecture=m['annotations']['org.opencontainers.image.ref.name'])) for m in index['manifests']]
entries.append(dict(entries[0], digest='sha256:' + '0' * 64, platform=dict(os='unknown', architecture='unknown')))
blob = json.dumps(dict(schemaVersion=2, manifests=entries)).encode()
digest = hashlib.sha256(blob).hexdigest()
open('image/blobs/sha256/' + digest, 'wb').write(blob)
index['manifests'].append(dict(digest='sha256:' + digest, size=len(blob), annotations={'org.opencontainers.image.ref.name': 'both'}))
json.dump(index, open('image/index.json', 'w'))");
    lab.sh("umoci init --layout image; for arch in amd64 arm64; do umoci new --image image:$arch; echo $arch > arch
        umoci config --architecture $arch --image image:$arch; umoci insert --rootless --image image:$arch arch /arch; done
        python3 join.py").ok();
    for (source, arch) in [
        ("arm64", "arm64"),
        ("both --platform linux/amd64", "amd64"),
        ("both --platform linux/arm64/v8", "arm64"),
    ] {
        lab.ext4img(&format!("build -o out.img oci:image:{source}")).ok();
        assert_eq!(debugfs(&lab.path("out.img"), "cat /arch").trim(), arch);
    }
    lab.ext4img("plan oci:image").fails(1, &["image: add `:TAG`", "amd64, arm64, both"]);
    lab.ext4img("plan oci:image:v9").fails(1, &["no image has the tag `v9`", "both"]);
    lab.ext4img("plan oci:image:both").fails(1, &["--platform", "linux/amd64, linux/arm64"]);
    lab.ext4img("plan oci:image:amd64 --platform linux/s390x")
        .fails(1, &["no image is for linux/s390x"]);
    lab.ext4img("plan image --platform linux/amd64").fails(2, &["no source is one"]);
}

#[test]
fn a_wrong_digest_or_a_missing_layer_leaves_no_image() {
    let lab = layered();
    lab.sh(&format!("{SKOPEO} oci:image:v1 docker-archive:docker.tar:demo; mkdir docker; tar xf docker.tar -C docker; chmod -R u+w docker")).ok();
    let setup =
        "rm -rf bad d; cp -r image bad; cp -r docker d; largest() { ls -dS \"$@\" | sed -n 1p; }
        repack() { tar cf bad.tar -C d .; }";
    let cases: [(&str, &str, &[&str]); 8] = [
        (
            "flip $(largest bad/blobs/*/*) 5000",
            "oci:bad",
            &["bad: layer blobs/sha256/", "its digest is sha256:"],
        ),
        ("rm $(largest bad/blobs/*/*)", "oci:bad", &["bad: layer blobs/sha256/", "missing"]),
        (
            "echo >> $(grep -l diff_ids bad/blobs/*/*)",
            "oci:bad",
            &["bad: blobs/sha256/", "its digest is"],
        ),
        (
            "sed -i 's|sha256:[0-9a-f]*|sha256:../../../etc/passwd|' bad/index.json",
            "oci:bad",
            &["index.json: a digest is neither"],
        ),
        ("rm bad/index.json", "oci:bad", &["bad: index.json: it is missing"]),
        (
            "flip $(largest d/*.tar) 90000; repack",
            "docker-archive:bad.tar",
            &["bad.tar: layer ", "its digest is"],
        ),
        (
            "sed -i \"s|[0-9a-f]*\\.tar|$PWD/docker/&|\" d/manifest.json; repack",
            "docker-archive:bad.tar",
            &["missing"],
        ),
        (
            "head -c 50000 docker.tar > bad.tar",
            "docker-archive:bad.tar",
            &["bad.tar: ", "cut short"],
        ),
    ];
    for (damage, source, parts) in cases {
        lab.sh(&format!("{setup}; {damage}; ext4img build {source} -o out.img")).fails(1, parts);
        assert!(!lab.path("out.img").exists());
    }
}
