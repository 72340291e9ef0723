//! Compressed output, which the stock decompressors judge, and reading by an index.

use crate::support::*;

fn lab() -> Lab {
    let lab = Lab::new();
    lab.write("d/noise", Rng(1).bytes(5_000_000));
    lab.sh("seq 900000 >d/numbers; echo hi >d/a; touch -d @1700000000 d d/*").ok();
    lab
}

#[test]
fn the_stock_tools_expand_the_same_bytes_at_any_number_of_threads() {
    for (codec, ending) in [("gzip:1", "gz"), ("xz:0", "xz"), ("zstd", "zst")] {
        let tool = codec.split(':').next().unwrap();
        lab().sh(&format!("b() {{ ext4img build d -q --strict --no-sync \"$@\"; }}; set -x
            for options in '--size 300M --gpt root-arm --dm-verity' '--format vhd --size 21M'; do
                b $options -o plain; b $options --compress {codec} -o a.{ending}; {tool} -dc a.{ending} | cmp - plain
                b $options --compress {codec} -o - --threads 1 | cmp - a.{ending}; ext4img verify a.{ending} d
            done
            b --size 40M -o plain; b --size 40M --compress {codec} -o a.{ending} --bmap map
            bmaptool -q copy --bmap map a.{ending} copy; cmp copy plain
            ext4img edit -q a.{ending} --remove noise --compress {codec}; ext4img edit -q plain --remove noise
            {tool} -dc a.{ending} | cmp - plain
            ext4img build d -o plain.{ending} 2>&1 | grep -- '--compress {tool}'"))
        .ok();
    }
}

/// Zstandard's seekable format, made of the stock tool's frames, with checksums in its table.
fn make_seekable(lab: &Lab) {
    lab.sh("mkdir parts; split -b 1000001 raw parts/; zstd -q --rm parts/*").ok();
    let mut names =
        Vec::from_iter(lab.path("parts").read_dir().unwrap().map(|it| it.unwrap().path()));
    names.sort();
    let (mut file, mut table) = (Vec::new(), Vec::new());
    let word = |number: usize| u32::try_from(number).unwrap().to_le_bytes();
    let mut left = 40 << 20;
    for frame in names.iter().map(|path| std::fs::read(path).unwrap()) {
        table.extend([frame.len(), left.min(1_000_001)].map(word).concat());
        table.extend(&frame[frame.len() - 4..]);
        left = left.saturating_sub(1_000_001);
        file.extend(frame);
    }
    table.extend([&word(names.len())[..], b"\x80\xB1\xEA\x92\x8F"].concat());
    let header = [0x184D_2A5E, table.len()].map(word).concat();
    lab.write("theirs.zst", [file, header, table].concat());
}

#[test]
fn only_the_pieces_that_are_needed_are_read() {
    let lab = lab();
    lab.sh("E2FSPROGS_FAKE_TIME=1700000000 mke2fs -qF -t ext4 -b 4096 -d d raw 40M; xz -0 -T2 --block-size 1000001 <raw >theirs.xz
        (head -c 9M raw | xz -0 -T2 -C sha256 --block-size 1M; head -c 8 /dev/zero; tail -c +$((9 << 20 | 1)) raw | xz -0 -C none) >streams.xz
        for codec in xz:0 zstd; do ext4img build d -q --size 40M --compress $codec -o ours.${codec%:0}; done")
        .ok();
    make_seekable(&lab);
    for name in ["theirs.xz", "streams.xz", "theirs.zst", "ours.xz", "ours.zstd"] {
        lab.sh(&format!("ext4img verify {name} d; ext4img extract {name} -o out; diff -r -x lost+found d out; rm -r out
            case {name} in ours*) ;; *) ext4img diff {name} raw; ext4img edit {name} -qo - | cmp - <(ext4img edit raw -qo -);; esac"))
            .ok();
        // This lies in the noise, past the piece that has the inodes.
        let mut bytes = std::fs::read(lab.path(name)).unwrap();
        bytes[4_500_000] ^= 1;
        lab.write("damaged", bytes);
        lab.sh("ulimit -f 0; [ $(ext4img cat damaged a) = hi ]").ok();
        if name != "streams.xz" {
            lab.sh("ext4img cat damaged noise >/dev/null").fails(1, &["damaged"]);
            lab.ext4img("verify damaged").fails(1, &["compressed data is damaged"]);
        }
    }
}

#[test]
fn unused_ranges_take_almost_no_room() {
    lab()
        .sh("for codec in xz:0 zstd; do ext4img build d -q --size 100G --compress $codec -o a
        [ $(wc -c <a) -lt 30000000 ]; ulimit -f 40000; ext4img verify a d; done")
        .ok();
}
