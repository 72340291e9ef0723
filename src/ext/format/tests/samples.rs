//! Structures as e2fsprogs 1.47.0 wrote them, checksums included.
//!
//! They come from an image of 8 MiB made by `mke2fs -t ext4 -b 1024 -N 64 -O orphan_file,mmp` with
//! the UUID below. debugfs then added a file with five extents and an extended attribute, and two
//! transactions.

use crate::ext::format::checksum::Crc;
use crate::ext::format::units::InodeNumber;
use crate::util::put;
use uuid::{Uuid, uuid};

pub(crate) const UUID: Uuid = uuid!("11111111-2222-3333-4444-555555555555");

pub(crate) fn filesystem_seed() -> Crc {
    Crc::of_filesystem(UUID)
}

pub(crate) fn inode_seed(number: u32) -> Crc {
    filesystem_seed().of_inode(InodeNumber(number), 0)
}

/// The length of a structure, and its bytes that are not zero. Each word is `offset:bytes` in
/// hexadecimal, and may end in `*count` to repeat the bytes.
pub(crate) struct Sample(usize, &'static str);

impl Sample {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.0];
        for word in self.1.split_whitespace() {
            let (offset, rest) = word.split_once(':').unwrap();
            let (digits, count) = rest.split_once('*').unwrap_or((rest, "1"));
            let run = from_hex(digits).repeat(count.parse().unwrap());
            put(&mut bytes, usize::from_str_radix(offset, 16).unwrap(), &*run);
        }
        bytes
    }
}

pub(crate) fn from_hex(digits: &str) -> Vec<u8> {
    let byte = |start| u8::from_str_radix(&digits[start..start + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// The primary superblock.
pub(crate) const SUPERBLOCK: Sample = Sample(
    1024,
    "0:40 5:20000099010000761b00003300000001 21:2000000020000040 31:ca9a3b0000ffff53ef010001
     41:ca9a3b 4c:01 54:0b
     59:0100003c100000c60300006b04000011111111222233334444555555555555 ce:3f e0:08
     ec:0b6fe4a152d34c4e9a573f1c2d8e7b90010140000c 109:ca9a3b0af3030004
     11c:0200000050000000020000000e0000005400000010000000f003000072 14e:10
     15c:2000200001 166:05006204 174:0401000084 248:5404 280:0c 3fc:d46f7da7",
);

/// The descriptor of group 0.
pub(crate) const DESCRIPTOR: Sample =
    Sample(64, "0:420000005200000062000000761b330002 18:6cf252ff330059f6 38:23c6ae64");

/// The descriptor of group 0 in another image, made with `-O ^metadata_csum,^64bit,uninit_bg`.
pub(crate) const CRC16_DESCRIPTOR: Sample =
    Sample(32, "0:220000003200000042000000be1b350002 1c:350079e0");

/// The block bitmap of group 0.
pub(crate) const BLOCK_BITMAP: Sample = Sample(1024, "0:ff*145 91:01 3ff:80");

/// The inode bitmap of group 0.
pub(crate) const INODE_BITMAP: Sample = Sample(1024, "0:ff1f 8:ff*1016");

/// Inode 2.
pub(crate) const ROOT_INODE: Sample = Sample(
    256,
    "0:ed4100000004000000ca9a3b00ca9a3b00ca9a3b 1a:030002 22:08 28:0af3010004 38:0100000043
     7c:43ac000020001d90 91:ca9a3b",
);

/// The only block of inode 2.
pub(crate) const ROOT_DIRECTORY: Sample = Sample(
    1024,
    "0:020000000c0001022e000000020000000c0002022e2e00000b00000014000a026c6f73742b666f75
     28:6e6400000d000000c803010166 3f8:0c0000debef9754e",
);

/// The leaf of the extent tree of inode 13.
pub(crate) const EXTENT_BLOCK: Sample = Sample(
    1024,
    "0:0af3050054
     10:01000000830400000200000001000000840400000400000001000000850400000600000001000000
     38:8604000008000000010000008704 3fc:c7ef391d",
);

/// Block 1161, in which `user.name` is 200 times `v`.
pub(crate) const XATTR_BLOCK: Sample =
    Sample(1024, "2:02ea0100000001 10:d4892108 20:04013803 28:c8000000c58936006e616d65 338:76*200");

/// Block 1123, of inode 12.
pub(crate) const ORPHAN_BLOCK: Sample = Sample(1024, "3f8:04ca100b9b565548");

/// The MMP block.
pub(crate) const MMP_BLOCK: Sample =
    Sample(1024, "0:504d4d00504d4dff6b6a296b 10:766d 50:6b2e696d67 70:05 3fc:b770813b");

/// The journal has 64-bit block numbers and version 3 of checksums.
pub(crate) const JOURNAL_SUPERBLOCK: Sample = Sample(
    1024,
    "0:c03b399800000004 e:0400000004 17:010000000100000001 2b:13
     30:1111111122223333444455555555555500000001 50:04 fc:a47141af",
);

/// Transaction 1 fills block 300 with `j`.
pub(crate) const JOURNAL_DESCRIPTOR: Sample = Sample(
    1024,
    "0:c03b399800000001000000010000012c00000008 18:ed4a5ee6
     cc:11111111222233334444555555555555 3fc:7dfe8d89",
);

/// The end of transaction 1.
pub(crate) const JOURNAL_COMMIT: Sample =
    Sample(1024, "0:c03b39980000000200000001 10:95a574df 30:6b296a6b 38:20a8aff0");

/// Transaction 2 revokes block 301.
pub(crate) const JOURNAL_REVOKE: Sample =
    Sample(1024, "0:c03b3998000000050000000200000018 16:012d 3fc:08accc62");
