//! What an edit does with the disk around a filesystem. sgdisk, sfdisk, qemu-img, simg2img, bmaptool
//! and veritysetup judge it.

mod ends;
mod forms;
mod remedies;
mod trees;

use crate::support::*;
use rayon::prelude::*;

/// The cases of a table are scripts, which start with these files and functions.
const PRELUDE: &str = r#"
mkdir d; seq 30000 > d/numbers; echo new > new; head -c 5M /dev/zero | tr '\0' x > large
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
# fs FILE SIZE [OFFSET [OPTION...]] makes a filesystem of d.
fs() { mke2fs -qF -t ext4 -b 4096 -O ^has_journal -N 64 -d d -E nodiscard,offset=$(bytes ${3:-0}) "${@:4}" $1 $2 > /dev/null; }
# disk LABEL SIZE LINE... makes the disk a.
disk() { truncate -s $2 a; printf '%s\n' "${@:3}" | sfdisk -q --no-reread --no-tell-kernel --label $1 a; }
# put FILE OFFSET writes its input there.
put() { dd of=$1 bs=64K seek=$(bytes $2) oflag=seek_bytes conv=notrunc status=none; }
bytes() { numfmt --from=iec $1; }
length() { stat -c %s $1; }
# part N [DISK] prints a partition, and span N [DISK] its first byte and its length.
span() { set -- $(partx -go START,SECTORS -n $1 ${2:-a}); echo $(($1 * 512)) $(($2 * 512)); }
part() { set -- ${2:-a} $(span $@); dd if=$1 bs=1M iflag=skip_bytes,count_bytes skip=$2 count=$3 status=none; }
same() { [ "$1" = "$2" ] || { echo "got '$1', not '$2'" >&2; return 1; }; }
# edit ARGUMENT... edits a; key NAME and warned KIND... then look at its JSON. Warnings about the inside
# of the filesystem are not their concern.
edit() { ext4img edit a --no-sync --json "$@" > json; }
key() { grep -Pom1 "\"$1\": ?\"?\K[^\",]*" json | head -1; }
warned() { same "$(grep -Po '"kind": ?"\K[^"]*(stale|tail|tree|uuids|smaller|unkeyed|vhd)[^"]*' json | xargs || true)" "$*"; }
# sound N [DISK] checks the table and the filesystem in a partition.
sound() {
    sfdisk -V ${2:-a} > verdict 2>&1; grep -q 'No errors' verdict
    if grep -Ei 'corrupt|not on the end|mismatch|too big|overlap|outside' verdict >&2; then return 1; fi
    if [ $(blkid -po value -s PTTYPE ${2:-a}) = gpt ]; then sgdisk -v ${2:-a} > verdict; grep -q 'No problems' verdict; fi
    part $@ > part; e2fsck -fn part
}
"#;

/// Runs each named script in a directory of its own.
fn run(helpers: &str, cases: &[(impl AsRef<str> + Sync, impl AsRef<str> + Sync)]) {
    let failure = |(name, script): &(_, _)| {
        let (name, script): (&str, &str) = (AsRef::as_ref(name), AsRef::as_ref(script));
        let ran = Lab::new().sh(&format!("{PRELUDE}{helpers}\n{script}"));
        (ran.status != Some(0)).then(|| format!("{name}:\n{}", ran.stderr))
    };
    let failures: Vec<_> = cases.par_iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
