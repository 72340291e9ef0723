//! The jobs that write the same tree in other ways, and the usual route to each result.

use std::process::Command;

use super::contender::{Contender, OURS, PEER, Work, check_qcow2, ext4img, in_turn, mke2fs};

pub const WRAPPED: &[Contender] = &[
    OURS,
    Contender { name: "ext4img --dm-verity", command: |w| with(w, &["--dm-verity"]), ..OURS },
    Contender { name: "mke2fs, veritysetup", command: veritysetup, ..PEER },
    Contender {
        name: "ext4img --format qcow2",
        command: |w| with(w, &["--format=qcow2"]),
        check: check_qcow2,
        ..OURS
    },
    Contender { name: "mke2fs, qemu-img", command: qemu_img, ..PEER },
    Contender { name: "ext4img --bmap", command: bmap, ..OURS },
];

pub const METHODS: &[Contender] = &[
    Contender { name: "direct", command: |w| with(w, &["--write-method=direct"]), ..OURS },
    Contender { name: "map", command: |w| with(w, &["--write-method=map"]), ..OURS },
    Contender { name: "write", command: |w| with(w, &["--write-method=write"]), ..OURS },
    Contender { name: "auto", ..OURS },
];

pub fn with(work: &Work, flags: &[&str]) -> Command {
    let mut command = ext4img(work, "");
    command.args(flags);
    command
}

fn bmap(work: &Work) -> Command {
    let mut command = with(work, &["--bmap"]);
    command.arg(work.by_product());
    command
}

fn veritysetup(work: &Work) -> Command {
    let mut format = judge::tool("veritysetup");
    format.args(["format", "--hash-offset", &work.size_bytes.to_string()]);
    format.arg(&work.image).arg(&work.image);
    in_turn(&[mke2fs(work, &work.source, &work.image), format])
}

fn qemu_img(work: &Work) -> Command {
    let mut convert = judge::tool("qemu-img");
    convert.args(["convert", "-f", "raw", "-O", "qcow2"]).arg(work.by_product()).arg(&work.image);
    in_turn(&[mke2fs(work, &work.source, &work.by_product()), convert])
}
