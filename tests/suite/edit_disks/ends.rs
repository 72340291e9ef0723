//! Disks whose file, table and filesystem end in different places.

use super::run;

#[test]
fn a_tail_stays_unless_a_resize_needs_its_place() {
    let cases = [
        (
            "after a bare filesystem",
            "fs a 4M; cp a plain; seq 999 > tail; cat tail >> a; len=$(length a)
            edit --add new; warned; same $(key size_bytes) $len; cmp -i 4M:0 a tail
            edit --size 4M; warned; edit --offset 0 -L x; warned; cmp -i 4M:0 a tail
            edit --size 8M; warned dropped_tail; same $(length a) $(bytes 8M); e2fsck -fn a",
        ),
        (
            "an edit that does not fit takes no tail unasked",
            "fs a 4M; truncate -s 20M a; echo tail >> a; cp a before
            edit --add large 2> said && false; grep -q 'use --size' said; cmp a before",
        ),
        (
            "in a partition that is not the last",
            "disk gpt 16M 1M,8M 9M,4M; fs a 4M 1M; echo tail | put a 8M; cp a before
            for change in '--add new' '--size 6M' '--size 3M'; do
                edit $change; warned; cmp -n 1M a before; cmp -i 7M a before; sound 1
            done
            cmp -i 4M:0 -n 3M a /dev/zero; edit --size 8M; warned dropped_tail; cmp -i 9M a before",
        ),
        (
            "in the last partition",
            "disk dos 9M 1M,8M; fs a 4M 1M; echo tail | put a 8M; cp a before
            edit --add new; warned; cmp -i 5M a before; edit --size min; warned dropped_tail; sound 1",
        ),
    ];
    run("", &cases);
}

#[test]
fn the_last_partition_uses_and_releases_the_space_after_it() {
    let mut cases = Vec::new();
    for (name, table, number, backup) in [
        ("gpt", "gpt 64M 1M,8M", 1, 20_480),
        ("dos", "dos 64M 1M,8M", 1, 0),
        ("logical", "dos 64M 512K,,E 1M,8M", 5, 0),
        ("lengthened gpt", "gpt 10M 1M,8M; truncate -s 64M a", 1, 20_480),
    ] {
        let script = format!(
            "disk {table}; fs a 8M 1M
            ends() {{ same \"$(span {number})\" \"1048576 $(key size_bytes)\"; sound {number}; same $(length a) $1; }}
            edit --free 20M; warned; ends $(bytes 64M); cp a roomy
            edit --size 70M; warned; ends $(($(bytes 71M) + {backup}))
            cp roomy a; edit --size min; warned; ends $((1048576 + $(key size_bytes) + {backup}))"
        );
        cases.push((name, script));
    }
    cases.push((
        "data after it is moved, and dropped only for the least size",
        "disk dos 20M 1M,8M; fs a 8M 1M; echo firmware | put a 12M; cp a before
        edit --size 10M; warned; cmp -i 11M a before; edit --size 12M; warned; cmp -i 13M:11M a before
        edit --size min; warned dropped_tail; sound 1"
            .into(),
    ));
    run("", &cases);
}

#[test]
fn a_disk_that_is_cut_short_can_be_edited() {
    let cases = [
        (
            "a GPT disk cut after its last partition",
            "disk gpt 20M 1M,8M; fs a 8M 1M; truncate -s 9M a; cp a before
            edit --add new; cmp -n 1M a before; same $(length a) $(bytes 9M)
            edit --free 50M; warned; sound 1; test $(key available_bytes) -ge $(bytes 50M)",
        ),
        (
            "a GPT disk cut inside its last partition",
            "disk gpt 20M 1M,16M; fs a 8M 1M; truncate -s 10M a; edit --size 12M; warned; sound 1",
        ),
        (
            "an MBR disk with large sectors, cut inside its last partition",
            "truncate -s 20M a; printf 'o\\nn\\np\\n1\\n256\\n+16M\\nw\\n' | fdisk -b 4096 a; fs a 8M 1M
            truncate -s 10M a; edit --size 12M; same $(length a) $(bytes 13M)
            same $(fdisk -b 4096 -l -o Sectors a | tail -1) 3072; e2fsck -fn 'a?offset=1048576'",
        ),
        (
            "a bare filesystem that lacks free blocks",
            "fs a 8M; ext4img edit a -q; truncate -s 5000001 a; cp a before
            edit; cmp a before; edit --add large; warned; same $(length a) $(bytes 8M); e2fsck -fn a",
        ),
        (
            "a last partition that does",
            "disk dos 9M 1M,8M; fs a 8M 1M; truncate -s 6M a; edit --add large; warned; sound 1",
        ),
        (
            "a partition that is shorter than its filesystem",
            "disk dos 12M 1M,4M 5M,4M; fs a 8M 1M; seq 9999 | put a 5M; cp a before
            edit --add new; cmp -i 5M a before; same $(ext4img cat a /new) new
            edit --add large 2> said && false; grep -q 'cannot grow past 4 MiB' said; cmp -i 5M a before",
        ),
    ];
    run("", &cases);
}

#[test]
fn a_filesystem_is_resized_within_the_room_that_it_has() {
    let cases = [
        (
            "a partition that is not the last",
            "disk gpt 50M 1M,40M 41M,4M; fs a 4M 1M; seq 9999 | put a 41M; cp a before
            kept() { cmp -n 1M a before; cmp -i 41M a before; sound 1; }
            edit --free 1M; same $(key blocks) 1024
            edit --free 20M; kept; test $(key available_bytes) -ge $(bytes 20M)
            edit --size min; kept; least=$(key blocks); test $least -lt 1024
            edit --add large --size auto; kept; test $(key blocks) -gt 1280
            edit --free 50M 2> said && false; grep -q 'cannot grow past 40 MiB' said",
        ),
        (
            "auto takes no more than there is",
            "disk dos 9M 2048,11400 7M,1M; fs a 4M 1M; cp a before
            edit --add large --size auto; same $(key size_bytes) $(bytes 5700K); cmp -i 7M a before; sound 1",
        ),
        (
            "a file that was lengthened",
            "fs a 4M; truncate -s 20M a; cp a before; edit --add new; same $(key blocks) 1024
            for change in '--size 20M' '--add large'; do
                cp before a; edit $change --strict; same $(key blocks) 5120; e2fsck -fn a
            done",
        ),
    ];
    run("", &cases);
}
