//! Random changes by a kernel come back out of a disk as a layer. umoci must unpack the new image to
//! what the kernel shows, and so must a build and an edit that take the layer as a source.
//!
//! `SEEDS=0..300` runs more.

use super::SKOPEO;
use crate::image_source::DESCRIBE;
use crate::support::*;
use ext4img::{Content, Node, Tree};
use judge::{Job, Kernel};

/// This many seeds share each start of the kernel.
const FAMILY: u64 = 6;

/// In each, `P` and `Q` are paths and `N` is a number. Most fail on most trees, which does no harm. No
/// symlink leads out of the tree.
const STEPS: &[&str] = &[
    "mkdir -p P",
    "mkdir -p P",
    "mkdir -p P; seq N >P/a; seq N9 >P/b",
    "seq N >P",
    "seq N999 >P",
    "echo N >>P",
    "cat P",
    "cat P Q",
    // The length and the time stay.
    "cp -p P /tmp/time; printf x | dd of=P bs=1 seek=$(($(stat -Lc %s P) - 1)) conv=notrunc; touch -r /tmp/time P",
    "truncate -s N0000 P; echo end >>P",
    "rm -r P",
    "rm -r P; echo N >P",
    "rm -r P; mkdir P; echo N >P/c",
    "rm -r P; ln -s b P",
    "ln P Q",
    "ln -f P Q",
    "ln -f P Q",
    "cp -p P copy; mv copy P",
    "mv P Q",
    "ln -s c P",
    "rm -r P; mkfifo P.fifo; ln P.fifo Q.fifo",
    "mknod P.dev c 1 N",
    "chmod 4751 P",
    "chmod 700 P",
    "chown -h N:3000000 P",
    "touch -d @N0000 P",
    "setfattr -n user.one -v N P",
    "setfattr -x user.one P",
    "setfattr -h -n trusted.two -v 0x00ff0a P",
    "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 P",
    "setfattr -n system.posix_acl_access -v $acl P",
    "setfattr -n system.posix_acl_default -v $acl P",
    "setfattr -x system.posix_acl_access P",
    "echo N >P$(printf %0200d 0)é",
];

fn random_steps(rng: &mut Rng, count: usize) -> String {
    let mut script = String::from(
        "cd $MNT; acl=0x0200000001000600ffffffff02000600e803000004000400ffffffff10000600ffffffff20000000ffffffff\n",
    );
    for _ in 0..count {
        let mut step = rng.pick(STEPS).replace('N', &(1 + rng.below(99)).to_string());
        for placeholder in ["P", "Q"] {
            let names = Vec::from_iter((0..=rng.below(3)).map(|_| rng.pick(&["a", "b", "c"])));
            step = step.replace(placeholder, &names.join("/"));
        }
        script += &format!("({step}) >/dev/null 2>&1 || :\n");
    }
    script
}

#[test]
fn a_layer_holds_the_changes_that_a_kernel_made() {
    let seeds = seeds(0..FAMILY);
    let kernel =
        if std::env::var_os("SEEDS").is_some() { Kernel::Qemu } else { Kernel::available() };
    sweep(seeds.start / FAMILY..seeds.end.div_ceil(FAMILY), |&family| {
        let members = (family * FAMILY..(family + 1) * FAMILY).filter(|seed| seeds.contains(seed));
        faults(kernel, &Vec::from_iter(members))
    });
}

fn faults(kernel: Kernel, seeds: &[u64]) -> Vec<String> {
    let mut lab = Lab::new();
    let each = |lab: &Lab, script: &str| {
        seeds.iter().for_each(|seed| drop(lab.sh(&format!("s={seed}; {script}")).ok()));
    };
    let change = |lab: &Lab, image: &str, salt: u64, most: usize| {
        let job = |&seed: &u64| {
            let (image, rng) = (lab.path(&format!("{seed}.{image}")), &mut Rng(seed ^ salt));
            judge::fsck(&image);
            let count = most / rng.pick(&[1, 2, 8]);
            Job::new(image, random_steps(rng, count))
        };
        kernel.run(&Vec::from_iter(seeds.iter().map(job)));
    };
    each(&lab, "mke2fs -q -t ext4 -b 4096 $s.first 48M");
    change(&lab, "first", 0, 160);
    each(
        &lab,
        "ext4img extract $s.first -o oci:$s:v1; ext4img build oci:$s:v1 -o $s.old --size 64M
        cp $s.old $s.vm",
    );
    change(&lab, "vm", !0, 80);
    // Either form of the old files gives one layer, and both forms of the image hold it.
    each(&lab, &format!(
        "ext4img extract $s.vm --since oci:$s:v1 -o oci:$s:v2 --strict
        ext4img extract $s.vm --since oci:$s:v1 -o $s.tar; ext4img extract $s.vm --since $s.old -o - | cmp - $s.tar
        ext4img extract $s.vm --since oci:$s:v1 -o docker-archive:docker.tar:app:v2
        {SKOPEO} docker-archive:docker.tar oci:copy:v2; {SKOPEO} oci:$s:v2 dir:whole; rm -r whole
        ext4img diff oci:copy:v2 oci:$s:v2
        ext4img build oci:$s:v1 layer:$s.tar -o $s.built --size 64M; ext4img edit $s.old layer:$s.tar -o $s.edited
        for image in built edited; do e2fsck -fn $s.$image; done"
    ));

    // umoci needs root for owners and devices, so it runs under the kernel too.
    let mut tools = Tree::new();
    add_program(&mut tools, &judge::find_tool("umoci").unwrap());
    for seed in seeds {
        lab.sh(&format!("tar -cf {seed}.layout {seed}")).ok();
        let layout = Content::from_file(lab.path(&format!("{seed}.layout"))).unwrap();
        tools.insert(format!("{seed}.layout"), Node::file(layout)).unwrap();
    }
    let (tools, _) = lab.build(&tools, &options("free=200M"));
    let describe = format!(
        "cd $MNT; touch -r . /tmp/time; rmdir lost+found; touch -r /tmp/time .; {DESCRIBE}"
    );
    let jobs = seeds.iter().flat_map(|seed| {
        let unpack = format!(
            "cd $MNT; tar -xf {seed}.layout; ./umoci raw unpack --image {seed}:v2 {seed}.out
            MNT=$MNT/{seed}.out; {DESCRIBE}"
        );
        let images = ["vm", "built", "edited"]
            .map(|it| Job::new(lab.path(&format!("{seed}.{it}")), &describe));
        images.into_iter().chain([Job::new(&tools, unpack)])
    });
    let seen = kernel.run(&Vec::from_iter(jobs));
    let mut faults = Vec::new();
    for (seed, seen) in seeds.iter().zip(seen.chunks(4)) {
        for (other, name) in
            seen[1..].iter().zip(["build", "edit", "umoci"]).filter(|(it, _)| **it != seen[0])
        {
            lab.write("kernel", &seen[0]);
            lab.write(name, other);
            faults
                .push(format!("seed {seed}\n{}", lab.sh(&format!("diff -u kernel {name}")).stdout));
        }
    }
    faults
}
