//! A container's configuration, in the JSON of a build and in its image.

use super::SKOPEO;
use crate::support::*;
use serde_json::{Value, json};

fn image() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p d/etc
        printf '%s\n' root:x:0:0::/root: '#app:x:1:1::/:' app:x:1000:50::/home/app:/bin/sh >d/etc/passwd
        printf '%s\n' root:x:0: wheel:x:10:root,app staff:x:50: audio:x:29:other,app video:x:44:apple >d/etc/group
        tar -C d --owner 0 --group 0 -cf d.tar .; umoci init --layout image; umoci new --image image:v1
        umoci raw add-layer --image image:v1 d.tar
        umoci config --image image:v1 --config.entrypoint /bin/app --config.cmd=-v --config.env A=é --config.workingdir /srv")
        .ok();
    lab
}

#[test]
fn json_shows_the_configuration_and_the_digests_that_skopeo_shows() {
    let lab = image();
    let skopeo = |flags: &str| lab.sh(&format!("skopeo inspect {flags} oci:image:v1")).json();
    lab.write("disk.toml", "[[partition]]\nname = 'root'\ntype = 'linux'\nmount = '/'");
    for command in [
        "plan oci:image",
        "build oci:image d -o a.img",
        "edit a.img oci:image",
        "plan oci:image --manifest disk.toml",
        "plan oci:image --fs-type fat",
    ] {
        let container = &lab.ext4img(&format!("{command} --json")).json()["container"];
        assert_eq!(container["digest"], skopeo("")["Digest"], "{command}");
        assert_eq!(container["id"], skopeo("--raw")["config"]["digest"]);
        for key in ["config", "os", "architecture"] {
            assert_eq!(container[key], skopeo("--config")[key]);
        }
    }
    assert_eq!(lab.ext4img("plan d --json").json()["container"], Value::Null);
}

#[test]
fn the_user_is_resolved_as_a_runtime_resolves_it() {
    let lab = image();
    for (user, uid, gid, groups, home) in [
        ("", 0, 0, &[10][..], "/root"),
        ("app", 1000, 50, &[10, 29], "/home/app"),
        ("1000", 1000, 50, &[10, 29], "/home/app"),
        ("app:audio", 1000, 29, &[], "/home/app"),
        ("7", 7, 0, &[], "/"),
        ("7:8", 7, 8, &[], "/"),
    ] {
        let written = lab.sh(&format!(
            "umoci config --image image:v1 --config.user '{user}'
            ext4img build oci:image --container-config /etc/vm/config.json -o a.img
            ext4img verify a.img oci:image --container-config /etc/vm/config.json >&2
            debugfs -R 'cat /etc/vm/config.json' a.img"
        ));
        let written = written.json();
        assert_eq!(written["config"]["Entrypoint"], json!(["/bin/app"]));
        let own = &written["user"];
        let found = [&own["uid"], &own["gid"], &own["groups"], &own["home"]];
        assert_eq!(json!(found), json!([uid, gid, groups, home]), "{user}");
        let runtime =
            "umoci raw runtime-config --image image:v1 --rootfs d spec.json; cat spec.json";
        let theirs = &lab.sh(runtime).json()["process"]["user"];
        let theirs = json!([
            theirs["uid"],
            theirs["gid"],
            theirs["additionalGids"].as_array().unwrap_or(&vec![])
        ]);
        assert_eq!(json!([uid, gid, groups]), theirs, "{user}");
    }
    lab.sh(&format!(
        "{SKOPEO} oci:image:v1 docker-archive:docker.tar
        ext4img build docker-archive:docker.tar --container-config /etc/vm/config.json -o b.img; cmp a.img b.img
        umoci config --image image:v1 --config.user nobody"
    ))
    .ok();
    lab.ext4img("plan oci:image --container-config /c").fails(1, &["User", "no user `nobody`"]);
    lab.ext4img("plan oci:image --container-config /etc").fails(1, &["/etc", "directory"]);
    lab.ext4img("plan d --container-config /c").fails(2, &["no SOURCE is one"]);
}
