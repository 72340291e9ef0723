//! Has a kernel use an image.

use super::REMOVED;
use crate::support::*;
use judge::Kernel;

/// The files that mke2fs puts in.
const FILES: &str = "mkdir -p d/etc d/wide d/small d/project d/folded d/usr/lib; cd d
    for n in 1 2 3 4 5 6; do seq $((n ** 5)) >etc/f$n; done
    echo a >small/a; echo b >small/$REMOVED; seq 3000 >etc/$REMOVED; ln etc/f3 usr/link
    ln -s etc/f1 fast; ln -s $(printf %0200d 1) slow; mkfifo fifo; cd ..";

/// What the kernel does. Few programs are started, since that is slow.
const AGE: &str = r#"long=$(printf %060d 0); text=$(seq 1500)
    if has project; then chattr -p 42 +P project; fi
    if has casefold; then chattr +F folded; fi
    mkdir -p project/sub folded/Sub gone/deep moved empty
    n=0; while [ $n -lt $NAMES ]; do
        n=$((n + 1)); echo $n >wide/$n-$long; [ $n -gt 30 ] || echo $n >folded/Name-$n-$long
        [ $((n % 9)) != 0 ] || echo "$text" >wide/$REMOVED-$n
    done
    for name in project/a project/sub/b gone/deep/c usr/v1 usr/v2 usr/cut usr/held; do echo "$text$text" >$name; done
    for n in 1 2 3 4 5 6 7; do echo $n | dd of=usr/sparse bs=40k seek=$((n * n * n)) conv=notrunc 2>/dev/null; done
    mknod usr/null c 1 3; mknod usr/disk b 259 70000; ln -s $long$long usr/slow; ln etc/f2 usr/again
    chown 1000:100 etc/f2 project/a small; chown 70000:70001 etc/f4; chmod 4711 etc/f4
    touch -d '2100-01-02 03:04:05' etc/f5; touch -a -d '1960-01-01 00:00:00' etc/f6
    setfattr -n user.short -v 1 etc/f1 etc small; setfattr -n trusted.long -v $long$long$long$long etc/f2 etc/f3 wide
    setfattr -n system.posix_acl_access -v 0x0200000001000600ffffffff02000400e803000004000400ffffffff10000400ffffffff20000000ffffffff etc/f5
    if has ea_inode; then setfattr -n user.huge -v "$text" etc/f6 project/a; fi
    if has extent; then fallocate -l 90000 usr/allocated; echo start 1<>usr/allocated; fi
    if has verity && has extent && [ $BLOCK = 4096 ]; then
        fsverity enable usr/v1 --salt 0badcafe; fsverity enable usr/v2 --hash-alg sha512
    fi
    if has encrypt; then
        mkdir secret; if has casefold && [ $((NAMES % 2)) = 0 ]; then chattr +F secret; fi
        echo password | e4crypt add_key -S 0x0123456789abcdef secret >/dev/null
        mkdir secret/sub; echo "$text" >secret/sub/file; ln -s target secret/fast; ln -s $long$long secret/slow
        n=0; while [ $n -lt $((NAMES / 2)) ]; do n=$((n + 1)); : >secret/$n-$long; done; rm secret/1*
    fi
    chattr +i etc/f6; chattr +Adcu etc/f1 usr/lib; sync
    rm -r gone wide/$REMOVED-* wide/2*; mv usr/lib moved; truncate -s 1234 usr/cut; cat etc/f3 >/dev/null
    echo "$text" >>etc/f2; echo late >late
    # Syncing a directory commits the journal, and writes nothing in place.
    if has has_journal; then exec 3<usr/held; rm usr/held; sync .; else sync; fi
    dd if=$DEV of=$DEV bs=1M count=$MIB seek=$MIB iflag=direct oflag=direct 2>/dev/null"#;

/// Makes the file `aged`. If a kernel can mount it, `snapshot` is a copy from while it was mounted.
pub fn age(lab: &Lab, rng: &mut Rng) -> Foreign {
    lab.sh(&format!("REMOVED={REMOVED}; {FILES}")).ok();
    let image = Foreign::new(lab, rng, &[]);
    // Unlike the kernel, debugfs leaves a removed name in its directory.
    lab.sh(&format!(
        "printf 'rm %s/{REMOVED}\\n' small etc | debugfs -w -f - aged; e2fsck -fy aged || [ $? = 1 ]"
    ))
    .ok();
    if image.is_mountable() {
        let (Foreign { block_size, mib, .. }, names) = (&image, rng.pick(&[20, 45, 70, 131]));
        let script = format!("REMOVED={REMOVED} BLOCK={block_size} MIB={mib} NAMES={names}; {AGE}");
        let mut job = image.job(lab.path("aged"), &script);
        job.mount_options = if image.has("has_journal") { "commit=600" } else { "" }.into();
        // The snapshot is written after the end of the filesystem.
        lab.sh(&format!("truncate -s {}M aged", 2 * mib)).ok();
        Kernel::Qemu.run(&[job]);
        lab.sh(&format!(
            "dd if=aged of=snapshot bs=1M skip={mib} conv=sparse; truncate -s {mib}M aged"
        ))
        .ok();
    }
    image
}
