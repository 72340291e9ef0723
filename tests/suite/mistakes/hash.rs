//! The three hashes of a directory index. Each byte of a name comes widened to a word.

/// The start of MD4, which serves where a filesystem has no seed.
const NO_SEED: [u32; 4] = [0x6745_2301, 0xEFCD_AB89, 0x98BA_DCFE, 0x1032_5476];

/// The name in blocks of `N` words, each padded with the number of bytes that were left.
fn blocks<const N: usize>(name: &[u32]) -> impl Iterator<Item = [u32; N]> {
    (0..name.len()).step_by(4 * N).map(|start| {
        let rest = &name[start..];
        let padding = u32::from_le_bytes([rest.len().try_into().unwrap(); 4]);
        let pack = |word: u32, &byte: &u32| (word << 8).wrapping_add(byte);
        std::array::from_fn(|n| rest.iter().skip(4 * n).take(4).fold(padding, pack))
    })
}

pub fn legacy(name: &[u32], modulus: u32) -> u32 {
    let step = |(last, before): (u32, u32), byte: &u32| {
        let next = before.wrapping_add(last ^ byte.wrapping_mul(7_152_373));
        (next.wrapping_sub((next >> 31) * modulus), last)
    };
    name.iter().fold((0x12A3_FE2D, 0x37AB_E8F9), step).0 << 1
}

pub fn half_md4(name: &[u32], seed: Option<[u32; 4]>) -> [u32; 4] {
    const WORDS: [&[u8; 8]; 3] = [b"01234567", b"13570246", b"37261504"];
    const SHIFTS: [[u32; 4]; 3] = [[3, 7, 11, 19], [3, 5, 9, 13], [3, 9, 11, 15]];
    const ADDED: [u32; 3] = [0, 0x5A82_7999, 0x6ED9_EBA1];
    blocks::<8>(name).fold(seed.unwrap_or(NO_SEED), |before, block| {
        let after = (0..24).fold(before, |[a, b, c, d], step| {
            let round = step / 8;
            let mixed = [b & c | !b & d, b & c | b & d | c & d, b ^ c ^ d][round];
            let input =
                block[usize::from(WORDS[round][step % 8] - b'0')].wrapping_add(ADDED[round]);
            [
                d,
                a.wrapping_add(mixed).wrapping_add(input).rotate_left(SHIFTS[round][step % 4]),
                b,
                c,
            ]
        });
        std::array::from_fn(|n| before[n].wrapping_add(after[n]))
    })
}

pub fn tea(name: &[u32], seed: Option<[u32; 4]>) -> u32 {
    let [first, second, ..] = seed.unwrap_or(NO_SEED);
    let encipher = |before: [u32; 2], key: [u32; 4]| {
        let after = (1..=16u32).fold(before, |[left, right], round| {
            let sum = round.wrapping_mul(0x9E37_79B9);
            let mix = |half: u32, key: &[u32]| {
                (half << 4).wrapping_add(key[0])
                    ^ half.wrapping_add(sum)
                    ^ (half >> 5).wrapping_add(key[1])
            };
            let left = left.wrapping_add(mix(right, &key[..2]));
            [left, right.wrapping_add(mix(left, &key[2..]))]
        });
        [0, 1].map(|n| before[n].wrapping_add(after[n]))
    };
    blocks(name).fold([first, second], encipher)[0]
}
