//! From a disk back to a layer or a container image.

use super::{SKOPEO, layered};
use crate::support::*;
use serde_json::{Value, json};

/// `old` and `new` are directories with the same files and times. `members` lists the layer between
/// them, by way of a disk.
const PAIR: &str = r#"mkdir -p old/{d/sub,e}; echo 1 | tee old/{d/sub/deep,d/f,e/f,one,plain} >/dev/null; ln old/one old/e/two
    ln -s plain old/link; setfattr -n user.a -v 1 old/plain
    date() { find "$@" -exec touch -h -d @1000 {} +; }; date old; cp -a old new
    members() { ext4img build new -o new.img; ext4img extract new.img --since old -o - "$@" | tar -t | xargs; }"#;

#[test]
fn a_layer_has_what_changed_and_no_more() {
    for (change, flags, expected) in [
        ("touch -a -d @5 plain d", "", ""),
        ("echo 2 >d/f; date d/f", "", "./ ./d/ ./d/f"),
        ("touch -d @1000.000000001 plain", "", "./ ./plain"),
        ("chmod 700 e", "", "./ ./e/"),
        ("setfattr -x user.a plain", "", "./ ./plain"),
        ("ln -sfn one link; date .", "", "./ ./link"),
        ("rm -r d; date .", "", "./ ./.wh.d"),
        ("rm -r d; echo >d; date .", "", "./ ./d"),
        ("rm plain; mkdir plain; echo >plain/x; date .", "", "./ ./plain/ ./plain/x"),
        ("rm -r d/*; date .", "", "./ ./d/ ./d/.wh.f ./d/.wh.sub"),
        // A new name brings the others, since most runtimes cannot link into a lower layer.
        ("ln plain d/g; date .", "", "./ ./d/ ./d/g ./plain"),
        ("ln -f d/f e/f; date .", "", "./ ./d/ ./d/f ./e/ ./e/f"),
        ("cp -p one x; mv x one; date .", "", "./ ./one"),
        ("rm one; date .", "", "./ ./.wh.one"),
        (
            "echo >agent; rm d/f e/f; date .",
            "--exclude /agent --exclude 'd/*'",
            "./ ./e/ ./e/.wh.f",
        ),
        ("rm d/f plain; date .", "/d", "./ ./.wh.f"),
        (
            "rm plain; python3 -c 'import socket as s; s.socket(1).bind(\"plain\")'; date .",
            "",
            "./ ./.wh.plain",
        ),
    ] {
        let listed = Lab::new().sh(&format!("{PAIR}; (cd new; {change}); members {flags}")).ok();
        assert_eq!(listed.stdout.trim(), expected, "{change}");
    }
}

#[test]
fn what_a_build_does_to_times_and_lost_found_is_no_change() {
    let lab = Lab::new();
    lab.sh(&format!(
        "{PAIR}; touch -d @2000.5 old/plain; mkdir old/lost+found
        none() {{ ext4img extract a.img --since old -o - | tar -t | diff - /dev/null; }}
        ext4img build old -o a.img -I 128; none
        (export SOURCE_DATE_EPOCH=1500; ext4img build old -o a.img; none)
        ext4img extract a.img --since old -o - | tar -t | grep -x ./plain"
    ))
    .ok();
}

#[test]
fn a_byte_anywhere_in_a_long_or_sparse_file_counts() {
    let lab = Lab::new();
    lab.sh(&format!(
        "{PAIR}; head -c 9M /dev/urandom | tr x y >old/long; truncate -s 20M old/long; date old
        for at in 0 5000000 9437183 15000000 20971519; do
            cp -a old/long new; printf x | dd of=new/long bs=1 seek=$at conv=notrunc; date new
            test \"$(members)\" = './ ./long'
        done
        ext4img extract new.img --since old -o l.tar; test $(stat -c %s l.tar) -gt 20000000
        tar -xOf l.tar ./long | cmp - new/long
        truncate -s 1T new/long; ext4img build new -o new.img
        ext4img extract new.img --since old -o l.tar; test $(stat -c %s l.tar) -lt 20000000"
    ))
    .ok();
}

fn inspect(lab: &Lab, arguments: &str) -> Value {
    lab.sh(&format!("skopeo --tmpdir . inspect {arguments}")).json()
}

#[test]
fn a_new_image_keeps_the_old_layers_configuration_and_history() {
    let lab = layered();
    lab.sh(&format!(
        "umoci config --image image:v1 --config.entrypoint /app --config.label a=b --author someone
        {SKOPEO} oci:image:v1 docker-archive:docker.tar:app:v1; {SKOPEO} -f v2s2 oci:image:v1 oci:v2s2:v1
        echo new >x; touch -d @1700000000 x; ext4img build oci:image:v1 --add x:/etc/ -o vm.img"
    ))
    .ok();
    let (old, old_layers) = (inspect(&lab, "--config oci:image:v1"), inspect(&lab, "oci:image:v1"));
    for (since, output) in [
        ("oci:image:v1", "oci:image:v2"),
        ("oci:image:v1", "oci:other:v2 --compress zstd"),
        ("oci:image:v1", "oci-archive:oci.tar:v2"),
        ("oci:image:v1", "docker-archive:new.tar:example.org/app:v2"),
        ("oci:image:v1", "docker-archive:xz.tar:app --compress xz"),
        ("docker-archive:xz.tar", "oci:from-xz"),
        ("docker-archive:docker.tar", "oci:from-docker:v2"),
        ("oci:v2s2", "oci:from-v2s2:v2"),
    ] {
        let extract = format!("extract vm.img --since {since} -o {output} --json");
        let (report, name) = (lab.ext4img(&extract).json(), output.split(' ').next().unwrap());
        assert_eq!(lab.ext4img(&extract).json(), report);
        lab.sh(&format!(
            "rm -rf copy out; {SKOPEO} --dest-decompress {name} dir:copy; {SKOPEO} dir:copy oci:copy/oci:v2
            umoci raw unpack --rootless --image copy/oci:v2 out; cmp x out/etc/x; test ! -e out/etc/b"
        ))
        .ok();
        let new = inspect(&lab, &format!("--config {name}"));
        assert_eq!((&new["config"], &new["author"]), (&old["config"], &old["author"]), "{output}");
        for list in ["/history", "/rootfs/diff_ids"] {
            let [old, new] = [&old, &new].map(|it| it.pointer(list).unwrap().as_array().unwrap());
            assert_eq!(new[..old.len()], old[..], "{output}");
            assert_eq!(new.len(), old.len() + 1 + usize::from(since.contains("xz")), "{output}");
        }
        if since == "oci:image:v1" && name.starts_with("oci") {
            let new = inspect(&lab, name);
            assert_eq!(
                new["Layers"].as_array().unwrap()[..3],
                old_layers["Layers"].as_array().unwrap()[..]
            );
            assert_eq!(new["Digest"], report["container"]["digest"]);
            assert_eq!((&report["entries"], &report["removed"]), (&json!(2), &json!(0)));
        }
    }
    assert_eq!(lab.sh("umoci ls --layout image | sort | xargs").ok().stdout, "v1 v2\n");
    assert_eq!(inspect(&lab, "oci:image:v1"), old_layers);
    lab.sh("ext4img extract vm.img --since oci:image:v1 -o docker-archive:-:example.org/app:v2 --threads 1 | cmp - new.tar
        cat docker.tar | ext4img extract vm.img --since docker-archive:- -o oci:piped:v2; diff -r piped from-docker")
        .ok();
}

#[test]
fn an_image_needs_no_container_to_start_from() {
    let lab = layered();
    lab.sh(&format!(
        r"{PAIR}; mkdir new/bin; printf '\177ELF\2\1\1\0\0\0\0\0\0\0\0\0\2\0\267\0' >new/bin/sh; chmod +x new/bin/sh
        rm new/plain; date new; ext4img build new -o new.img
        ext4img extract new.img -o oci:a:whole; ext4img extract new.img --since old -o oci:a:two
        SOURCE_DATE_EPOCH=86400 ext4img extract old -o oci:a:dated --platform linux/arm/v7
        umoci config --image image:v1 --config.cmd kept; ext4img extract oci:image:v1 -o oci:a:flat
        for tag in whole two; do umoci raw unpack --rootless --image a:$tag $tag; diff -r --no-dereference $tag new; done"
    ))
    .ok();
    for (tag, layers, key, expected) in [
        ("whole", 1, "/architecture", "arm64"),
        ("whole", 1, "/created", "1970-01-01T00:16:40Z"),
        ("two", 2, "/os", "linux"),
        ("dated", 1, "/variant", "v7"),
        ("dated", 1, "/created", "1970-01-02T00:00:00Z"),
        ("flat", 1, "/config/Cmd/0", "kept"),
    ] {
        let config = inspect(&lab, &format!("--config oci:a:{tag}"));
        assert_eq!(config["history"].as_array().unwrap().len(), layers, "{tag}");
        assert_eq!(config.pointer(key).unwrap(), expected, "{tag}");
    }
}

#[test]
fn a_refusal_a_failure_or_a_kill_leaves_the_layout_as_it_was() {
    let lab = layered();
    lab.sh("mkdir -p odd/d full; echo >odd/d/.wh.x; echo >full/file; head -c 30M /dev/urandom >big; cp -r image before
        ext4img build oci:image odd -o odd.img; ext4img build oci:image --add big:/ -o vm.img; cp -r image damaged; echo [ >damaged/index.json")
        .ok();
    for (arguments, status, parts) in [
        ("odd.img --since oci:image -o oci:image:v2", 1, &["/d/.wh.x", "--exclude"][..]),
        ("odd.img -o oci:new", 1, &["/d/.wh.x", "--exclude"]),
        ("vm.img --since oci:image:v9 -o oci:image:v2", 1, &["v9", "v1"]),
        ("vm.img /etc --since oci:image -o oci:image:v2", 2, &["root", "tar"]),
        ("vm.img --since oci:image -o new", 2, &["directory", "FILE.tar"]),
        ("vm.img -o oci:image:v2 --compress xz", 2, &["gzip or zstd"]),
        ("vm.img -o 'oci:image:v 2'", 2, &["letters and digits"]),
        ("vm.img -o docker-archive:new:App", 2, &["lower case"]),
        ("vm.img -o oci:full", 1, &["not empty", "--force"]),
        ("vm.img -o oci:damaged", 1, &["damaged: index.json"]),
        ("vm.img -o oci:missing/new", 1, &["missing/new"]),
        ("vm.img -o docker-archive:vm.img", 2, &["vm.img"]),
        ("vm.img -o oci:-", 2, &["oci-archive:-"]),
        ("vm.img -o l.tar --platform linux/arm64", 2, &["--platform"]),
    ] {
        lab.ext4img(&format!("extract {arguments}")).fails(status, parts);
    }
    lab.sh("for output in image:v2 new; do
            (ulimit -f 4000; ext4img extract vm.img --since oci:image -o oci:$output) && exit 1
            ext4img extract vm.img --since oci:image -o oci:$output --compress zstd:19 &
            until [ $(awk '/^rchar/ {print $2}' /proc/$!/io) -gt 9000000 ]; do sleep 0.02; done; kill -9 $!; wait $! && exit 1
        done
        diff -r image before; test ! -e new
        ext4img extract odd.img --since oci:image -o oci:full --exclude .wh.x --force; test -e full/file")
        .ok();
}

#[test]
fn runs_that_add_tags_at_once_keep_them_all() {
    let script = "mkdir d; for n in $(seq 8); do ext4img extract d -o oci:image:v$n & done; wait
        ext4img extract d -o oci:image:v3; umoci ls --layout image | sort | xargs";
    assert_eq!(Lab::new().sh(script).ok().stdout, "v1 v2 v3 v4 v5 v6 v7 v8\n");
}
