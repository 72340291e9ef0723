//! Slips on the command line destroy nothing, and are answered with what was probably meant.

use crate::support::*;

fn prepared() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p src/usr; echo x > src/usr/f; tar cf s.tar -C src .; gzip -k s.tar; ln -s s.tar link
        printf '[filesystem]\\n' > m.toml; touch table; ext4img build src -o old.img
        umoci init --layout image; umoci new --image image:v1; umoci insert --rootless --image image:v1 src /
        copy() { skopeo --insecure-policy --tmpdir . copy --quiet oci:image:v1 $1; }
        copy oci-archive:oci.tar; copy docker-archive:docker.tar:demo
        truncate -s 40M disk; echo 2048,40960 | sfdisk -q disk")
        .ok();
    lab
}

#[test]
fn no_input_and_no_other_data_is_overwritten() {
    let lab = prepared();
    let state = || lab.sh("find . -type f | sort | xargs cksum").ok().stdout;
    let before = state();
    let input = "is an input too";
    for (arguments, status, message) in [
        ("build s.tar -o s.tar --force", 2, input),
        ("build s.tar -o link --offset 0", 2, input),
        ("build - -o s.tar < s.tar", 2, input),
        ("build s.tar -o new.img --bmap s.tar", 2, input),
        ("build oci-archive:oci.tar -o oci.tar", 2, input),
        ("build oci:image -o image/index.json", 2, input),
        ("build --manifest m.toml -o m.toml", 2, input),
        ("build --profile m.toml -o new.img --external-journal m.toml", 2, input),
        ("plan --device-table table --svg table", 2, input),
        ("fixture m.toml -o m.toml", 2, input),
        ("inspect old.img --svg old.img", 2, input),
        ("mke2fs -d s.tar s.tar 64M", 1, input),
        ("build -o s.tar", 1, "it holds an archive"),
        ("build src -o s.tar.gz", 1, "it holds an archive"),
        ("build src -o disk", 1, "use --offset"),
        ("build src -o disk --offset 2048", 1, "use --offset 1048576"),
        ("build src -o disk --offset 0", 1, "use --offset 1048576"),
    ] {
        lab.ext4img(arguments).fails(status, &[message]);
    }
    assert_eq!(state(), before);
    for arguments in
        ["-o old.img", "-o disk --offset 21M", "-o disk --offset 2048 --force", "-o s.tar --force"]
    {
        lab.ext4img(&format!("build src {arguments}")).ok();
    }
}

#[test]
fn a_failure_says_what_was_probably_meant() {
    let lab = prepared();
    for (arguments, status, hint) in [
        ("build -d src -o new.img", 2, "build DIR -o IMAGE"),
        ("build src -o new.img -t ext2", 2, "--profile"),
        ("plan src --mtime 0", 2, "SOURCE_DATE_EPOCH"),
        ("plan src --size +100M", 2, "--free"),
        ("plan src --free 10", 2, "10% or 10M"),
        ("plan src -O ^journal", 2, "`has_journal`"),
        ("plan src --size 64M --free 100M", 1, "with the free space asked for"),
        ("plan src 64M", 1, "--size 64M"),
        ("plan debian:12", 1, "does not pull"),
        ("plan old.img", 1, "ext2, ext3 or ext4 image"),
        ("plan - < table", 1, "it is empty"),
        ("plan oci:oci.tar", 1, "oci-archive:"),
        ("plan docker-archive:oci.tar", 1, "oci-archive:"),
        ("plan oci-archive:docker.tar", 1, "docker-archive:"),
        ("plan oci-archive:image", 1, "oci:"),
    ] {
        lab.ext4img(arguments).fails(status, &[hint]);
    }
}

#[test]
fn what_is_seldom_meant_gets_a_warning() {
    let lab = prepared();
    for (arguments, warning) in [
        ("docker.tar -o new.img", "give docker-archive:docker.tar"),
        ("oci.tar -o new.img", "give oci-archive:oci.tar"),
        ("image -o new.img", "give oci:image"),
        ("src/ -o new.img --exclude src/usr", "give `/usr`"),
        ("src -o new.img --size min --free 100M", "--free-inodes"),
        ("src -o new.qcow2", "a plain image, not qcow2"),
    ] {
        assert_mentions(
            lab.ext4img(&format!("build {arguments}")).ok().stderr,
            &["warning: ", warning],
        );
        assert_eq!(lab.ext4img(&format!("build {arguments} -q")).ok().stderr, "");
    }
    let sound = "build src s.tar -o new.img --exclude usr/f --free 1G --owner root:root";
    assert!(!lab.ext4img(sound).ok().stderr.contains("warning"));
}

#[test]
fn habits_of_one_command_carry_over_to_the_others() {
    let lab = prepared();
    lab.sh("ext4img fixture random -o r.img; ext4img fixture random -o - | cmp - r.img
        SOURCE_DATE_EPOCH=5 ext4img build src -o new.img")
        .ok();
    assert_mentions(
        lab.ext4img("verify new.img src").stdout,
        &["Only times differ", "SOURCE_DATE_EPOCH"],
    );
}
