//! Slips on the command line destroy nothing, and are answered with what was probably meant.

use crate::support::*;
#[cfg(back_end = "linux")]
use {
    ext4img::{Content, Node},
    judge::{Job, Kernel},
};

fn prepared() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p src/usr; echo x > src/usr/f; tar cf s.tar -C src .; gzip -k s.tar; ln -s s.tar link
        printf '[filesystem]\\n' > m.toml; touch table; tar cf v7.tar --format=v7 table
        echo data > data; echo 'entry = [{ path = \"f\", type = \"file\", source = \"data\" }]' > named.toml
        ext4img build src -o old.img
        umoci init --layout image; umoci new --image image:v1; umoci insert --rootless --image image:v1 src /
        copy() { skopeo --insecure-policy --tmpdir . copy --quiet oci:image:v1 $1; }
        copy oci-archive:oci.tar; copy docker-archive:docker.tar:demo
        truncate -s 40M disk; printf 'label-id: 0x1\\n2048,40960\\n' | sfdisk -q disk")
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
        ("build src -o v7.tar", 1, "it holds an archive"),
        ("build src -o s.tar --offset 0", 1, "it holds an archive"),
        ("build src -o new.img --bmap s.tar", 1, "it holds an archive"),
        ("build src -o new.img --external-journal s.tar", 1, "it holds an archive"),
        ("plan src --svg s.tar", 1, "remove it first"),
        ("fixture random -o s.tar", 1, "remove it first"),
        ("build --manifest named.toml -o data", 2, input),
        ("fixture named.toml -o data", 2, input),
        ("build src -o disk", 1, "--offset to fill a partition"),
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
fn an_offset_spares_logical_partitions_and_the_table_itself() {
    let lab = prepared();
    lab.sh("truncate -s 64M dos gpt; printf 'label: gpt\\n8192,8192\\n' | sfdisk -q gpt
        printf 'label: dos\\n2048,8192,83\\n10240,120000,5\\n12288,16384,83\\n30720,16384,83\\n' | sfdisk -q dos")
        .ok();
    let tables = || lab.sh("sfdisk -d dos; sfdisk -d gpt; sfdisk -V gpt").ok();
    let before = tables();
    for (arguments, message) in [
        ("-o dos --offset 6M --size 16M", "room for 8 MiB"),
        ("-o dos --offset 7M --profile readonly", "run into a partition"),
        ("-o dos --offset 5M --profile readonly", "run into the partition table"),
        ("-o dos --offset 0 --profile readonly", "run into the partition table"),
        ("-o gpt --offset 8192 --profile readonly", "the partition table; use --offset 4194304"),
        ("-o gpt --offset 32M --size 32M", "run into the partition table"),
    ] {
        lab.ext4img(&format!("build src {arguments}")).fails(1, &[message]);
    }
    for offset in ["6M", "15M"] {
        let built =
            lab.ext4img(&format!("build src -o dos --offset {offset} --profile ext2 --json"));
        assert_eq!(built.json()["size_bytes"], 8 * MIB);
    }
    let after = tables();
    assert_eq!((after.stdout, after.stderr), (before.stdout, before.stderr));
}

/// On a device, an MBR counts in the device's own sectors, and free space ends where a table starts.
#[test]
#[cfg(back_end = "linux")]
fn an_image_on_a_device_fills_its_partition_or_its_gap() {
    let mut tree = tree_with_command();
    // Busybox's cannot set the size of sectors.
    add_program(&mut tree, &judge::find_tool("losetup").unwrap());
    let mut lab = Lab::new();
    lab.sh("truncate -s 64M dos gpt; printf 'label: dos\\n256,4096\\n4352,4096\\n' | sfdisk -q dos
        printf 'label: gpt\\n8192,8192\\n' | sfdisk -q gpt")
        .ok();
    for disk in ["dos", "gpt"] {
        tree.insert(disk, Node::file(Content::from_file(lab.path(disk)).unwrap())).unwrap();
    }
    let script = "cd $MNT; size() { dev=$(./losetup -f --show -b $2 $1); ./ext4img plan -o $dev --offset $3 --json > plan || true
        losetup -d $dev; grep size_bytes plan | tr -dc '0-9\\n'; }; size dos 4096 17M; size gpt 512 32M";
    let (image, _) = lab.build(&tree, &options(""));
    let expected = format!("{}\n{}\n", 16 * MIB, 32 * MIB - 33 * 512);
    assert_eq!(Kernel::Qemu.run(&[Job::new(image, script)]), [expected]);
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
        ("plan builds/09:00/root", 1, "check the path"),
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
