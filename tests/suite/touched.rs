//! What an edit changes comes out as it does by `cp`, `mkdir` and `rm` on a kernel's mount.
//!
//! Each seed makes random changes to an aged image in both ways, and compares all that the kernel
//! shows of the two, apart from times and layout. `SEEDS=0..300` runs more.

mod changes;

use crate::support::*;
use changes::Changes;
use judge::{Kernel, fsck_complaint};
use std::collections::BTreeSet;

/// This many seeds share one aged image.
const FAMILY: u64 = 4;
const FAVOURED: &[&str] = &["-O quota,project", "-O project", "-O casefold"];
const DIRECTORIES: [&str; 4] = ["a", "b", "c", "d"];

/// `fill` gives a directory the entries that [`Changes`] knows of.
const FILL: &str = r#"text=$(seq 900); long=$(printf %0200d 0)
    acl=0x0200000001000600ffffffff02000600e803000004000400ffffffff10000600ffffffff20000000ffffffff
    fill() {
        cd $1; mkdir Sub Empty; echo "$text" >Big
        for name in Plain Linked Capable Shared Sub/Inner; do echo $name >$name; done
        ln Linked Twin; ln -s Plain Symlink; chown 1000:100 Plain Linked Sub; chmod 4750 Big
        setfattr -n user.old -v $2 . Plain Linked Big Sub
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 Capable
        setfattr -n system.posix_acl_access -v $acl Shared Empty; cd ..
    }"#;

/// Prints all that the kernel shows, in sections.
const DESCRIBE: &str = r#"all=$(find .); files=$(find . -type f)
    stat -c 'stat %N %F %a %u %g %h' $all; stat -c 'size %n %s' $files; echo = content; md5sum $files
    echo = flags; lsattr -pd $files $(find . -type d); echo = xattrs; getfattr -h -d -m - -e hex $all
    if has quota; then
        echo = quota; repquota -n -ug -O csv $MNT
        if has project; then echo = project; repquota -n -P -O csv $MNT; fi
    fi"#;

#[test]
fn an_edit_changes_files_as_a_kernel_does() {
    let seeds = seeds(0..4);
    sweep(seeds.start / FAMILY..seeds.end.div_ceil(FAMILY), |&family| {
        let (lab, rng) = (Lab::new(), &mut Rng(family));
        lab.sh("mkdir d").ok();
        let mut images = std::iter::repeat_with(|| Foreign::new(&lab, rng, FAVOURED));
        let image = images.find(Foreign::is_mountable).unwrap();
        let is_labelled = rng.one_in(4);
        let (ageing, folded) = ageing(&image, is_labelled, rng);
        Kernel::Qemu.run(&[image.job(lab.path("aged"), &format!("{FILL}\n{ageing}"))]);

        let members = (family * FAMILY..(family + 1) * FAMILY).filter(|seed| seeds.contains(seed));
        let failure = |seed: u64| {
            let changes = Changes::new(&folded, is_labelled, &mut Rng(!seed));
            let faults = faults(&lab, &image, &changes).join("\n=> ");
            let (recipe, command) = (&image.recipe, changes.command());
            (!faults.is_empty())
                .then(|| format!("seed {seed}\n{recipe}\n{ageing}{command}\n=> {faults}"))
        };
        members.filter_map(failure).collect()
    });
}

/// A script that makes the directories, with attributes to inherit, and the ones that ignore case.
fn ageing(image: &Foreign, is_labelled: bool, rng: &mut Rng) -> (String, Vec<&'static str>) {
    let (mut script, mut folded) = (format!("mkdir {}\n", DIRECTORIES.join(" ")), Vec::new());
    let chattr = |rng: &mut Rng, letters: &str, paths: &str| {
        let mut flags = String::from_iter(
            letters.chars().filter(|_| rng.one_in(4)).map(|it| format!(" +{it}")),
        );
        if image.has("project") && rng.one_in(2) {
            flags += &format!(" -p {}", 1 + rng.below(3));
            flags += if letters.contains('D') && !rng.one_in(4) { " +P" } else { "" };
        }
        if flags.is_empty() { flags } else { format!("chattr{flags} {paths}; ") }
    };
    for dir in DIRECTORIES {
        if image.has("casefold") && rng.one_in(2) {
            script += &format!("chattr +F {dir}; ");
            folded.push(dir);
        }
        script += &chattr(rng, "AdSDcsutT", dir);
        script += &format!("fill {dir} {}; ", rng.pick(&["short", "$long"]));
        script += &chattr(rng, "AdScsut", &format!("{dir}/Plain {dir}/Linked"));
        script += &chattr(rng, "AdSDcsutT", &format!("{dir}/Sub"));
        if rng.one_in(3) {
            script += &format!(
                "chgrp 50 {dir}; chmod g+s {dir}; setfattr -n system.posix_acl_default -v $acl {dir}"
            );
        }
        script += "\n";
    }
    if rng.one_in(3) {
        script += &chattr(rng, "AdD", ".");
    }
    if is_labelled {
        script += "for dir in . a b; do setfattr -h -n security.selinux -v u:r:$dir:s0 $(find $dir); done\n";
    }
    (script, folded)
}

fn faults(lab: &Lab, image: &Foreign, changes: &Changes) -> Vec<String> {
    let edit =
        lab.sh(&format!("rm -rf edited host; cp aged mounted; mkdir host; {}", changes.command()));
    if edit.status != Some(0) {
        return vec![edit.stderr];
    }
    if let Some(complaint) = fsck_complaint(&lab.path("edited")) {
        return vec![complaint];
    }
    let seen = Kernel::Qemu.run(&[
        image.job(lab.path("mounted"), &format!("{}\n{DESCRIBE}", changes.script)),
        image.job(lab.path("edited"), DESCRIBE),
    ]);
    let [kernel, edit] = [&seen[0], &seen[1]].map(|text| facts(text));
    assert!(kernel.iter().any(|fact| fact.starts_with("flags")), "{}", seen[0]);
    let only = |a: &BTreeSet<_>, b, who| {
        Vec::from_iter(a.difference(b).take(8).map(|it| format!("{who}: {it}")))
    };
    [only(&kernel, &edit, "by the kernel"), only(&edit, &kernel, "by the edit")].concat()
}

/// The lines of [`DESCRIBE`], each with the path that it is about, and without what layout decides.
fn facts(text: &str) -> BTreeSet<String> {
    let (mut section, mut file, mut facts) = ("", "", BTreeSet::new());
    for line in text.lines().filter(|line| !line.is_empty()) {
        if let Some(name) = line.strip_prefix("= ") {
            (section, file) = (name, "");
        } else if let Some(name) = line.strip_prefix("# file: ") {
            file = name;
        } else if section == "flags" {
            let words = Vec::from_iter(line.split_whitespace());
            let flags = words[1].replace(['-', 'e', 'I', 'N', 'h'], "");
            facts.insert(format!("flags {} +{flags} project {}", words[2], words[0]));
        } else if matches!(section, "quota" | "project") {
            // The columns start with the id, and the eighth counts its inodes.
            let columns = Vec::from_iter(line.split(','));
            if !line.starts_with('#') {
                file = columns[0];
            } else if columns[7] != "0" {
                facts.insert(format!("quota of {file} {}: {} inodes", columns[0], columns[7]));
            }
        } else {
            facts.insert(format!("{section} {file} {line}"));
        }
    }
    facts
}
