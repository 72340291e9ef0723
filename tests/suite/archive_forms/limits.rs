//! Small archives that stand for a great deal are refused at a stated limit.

use crate::support::*;

#[test]
fn what_is_out_of_proportion_is_refused() {
    let global = "t.fileobj.write(tarfile.TarInfo.create_pax_global_header({'SCHILY.xattr.user.a': 'x' * 60000}))";
    let cases = [
        (
            "for n in range(260): file(f'{n}/' + 'd/' * 4000 + 'f', '')".into(),
            "1000000 directories",
        ),
        ("for n in 'abc': file(n + ('/' + 'd' * 250) * 4000, '')".into(), "limit of 8 GiB"),
        (format!("{global}\nfor n in range(5000): file(str(n), '')"), "limit of 256 MiB"),
        (
            "file('a', '', {'SCHILY.xattr.user.%d' % n: '' for n in range(9000)})".into(),
            "limit of 8192",
        ),
        ("symlink('a', 'b/../' * 20000)".into(), "limit of 64 KiB"),
    ];
    let lab = Lab::new();
    for (members, limit) in cases {
        write_tar(&lab, "a.tar", &members);
        lab.sh("ulimit -v 2097152; ext4img plan a.tar --threads 2").fails(1, &["a.tar: ", limit]);
    }
}

#[test]
fn more_members_than_the_memory_allows_are_refused() {
    let lab = Lab::new();
    lab.sh("touch a; tar c a > a.tar; python3 -c 'import sys
sys.stdout.buffer.write(open(\"a.tar\", \"rb\").read(512) * 10000)' | zstd -q > part; for n in $(seq 100); do cat part; done > many").ok();
    lab.sh("ulimit -v 524288; ext4img plan many --threads 1")
        .fails(1, &["many: ", "limit of 512 MiB on this process's memory"]);
}
