//! The blocks of the journal's log, against those of debugfs and against themselves.

use super::samples::{self, filesystem_seed};
use super::{kibibytes, seeded};
use crate::ext::format::journal::decode::{LogBlock, LogFault};
use crate::ext::format::journal::{self, LogFormat, Superblock};
use crate::ext::format::journal::{
    FEATURE_64BIT as WIDE, FEATURE_CHECKSUM_V2 as V2, FEATURE_CHECKSUM_V3 as V3,
};
use crate::ext::format::units::Block;
use crate::util::bytes::{Be32, put, zero_extended};
use proptest::collection::vec;
use proptest::prelude::*;
use zerocopy::IntoBytes;

fn superblock() -> Superblock {
    zero_extended(&samples::JOURNAL_SUPERBLOCK.bytes())
}

fn format_with(features: u32) -> LogFormat {
    LogFormat::of(&Superblock { feature_incompat: features.into(), ..superblock() }).unwrap()
}

#[test]
fn the_superblock_announces_the_format() {
    let format = LogFormat::new(kibibytes(1), true, Some(filesystem_seed()));
    assert_eq!(LogFormat::of(&superblock()), Some(format));
    assert!(superblock().checksum_matches());
    let mut clean = Superblock { start: Be32::ZERO, checksum_type: 0, ..superblock() };
    assert!(!clean.checksum_matches());
    clean.feature_incompat = Be32::ZERO;
    clean.start_log(format);
    assert_eq!(clean.as_bytes(), samples::JOURNAL_SUPERBLOCK.bytes());
}

#[test]
fn the_transactions_of_debugfs_are_read() {
    let format = LogFormat::of(&superblock()).unwrap();
    let Ok(LogBlock::Descriptor(tags)) = format.decode(1, &samples::JOURNAL_DESCRIPTOR.bytes())
    else {
        panic!("the block is a descriptor")
    };
    assert_eq!(Vec::from_iter(tags.iter().map(|tag| tag.target)), [Block(300)]);
    assert!(format.copy_matches(1, tags[0], &[b'j'; 1024]));
    assert!(!format.copy_matches(1, tags[0], &[b'k'; 1024]));
    assert_eq!(format.decode(1, &samples::JOURNAL_COMMIT.bytes()), Ok(LogBlock::Commit));
    let revoke = samples::JOURNAL_REVOKE.bytes();
    assert_eq!(format.decode(2, &revoke), Ok(LogBlock::Revoke(vec![Block(301)])));
    assert_eq!(format.revoke_block(2, &[Block(301)]), revoke);
}

#[test]
fn stale_and_damaged_blocks_are_told_apart() {
    let format = LogFormat::of(&superblock()).unwrap();
    for (sequence, sample) in [
        (1, samples::JOURNAL_DESCRIPTOR),
        (1, samples::JOURNAL_COMMIT),
        (2, samples::JOURNAL_REVOKE),
    ] {
        let mut block = sample.bytes();
        assert_eq!(format.decode(3, &block), Err(LogFault::EndOfLog));
        block[500] ^= 1;
        assert_eq!(format.decode(sequence, &block), Err(LogFault::Checksum));
    }
    for used_bytes in [15, 1025, u32::MAX] {
        let mut block = samples::JOURNAL_REVOKE.bytes();
        put(&mut block, 12, &Be32::new(used_bytes));
        assert_eq!(format_with(0).decode(2, &block), Err(LogFault::RevokeCount));
    }
}

#[test]
fn a_tag_is_as_long_as_the_features_need() {
    for (features, size) in
        [(0, 8), (WIDE, 12), (V2, 10), (V2 | WIDE, 14), (V3, 16), (V3 | WIDE, 16)]
    {
        let changes = [1, 0x0A0B_0C0D].map(|number| (Block(number), &[0; 1024][..]));
        let blocks = format_with(features).descriptor_and_copies(1, &changes);
        // The header, the first tag and a UUID come before the second tag.
        assert_eq!(blocks[0][12 + size + 16..][..4], [10, 11, 12, 13], "features {features:#x}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_is_logged_is_read_back(
        checksums in prop::sample::select(&[0, V2, V3]),
        wide: bool,
        sequence: u32,
        logged in vec((0..1u64 << 48, prop_oneof![Just(journal::MAGIC), any::<u32>()]), 1..60),
    ) {
        let format = format_with(checksums | if wide { WIDE } else { 0 });
        let shift = if wide { 0 } else { 16 };
        let targets = Vec::from_iter(logged.iter().map(|(number, _)| Block(number >> shift)));
        let contents =
            Vec::from_iter(logged.iter().map(|(_, word)| word.to_be_bytes().repeat(256)));
        let changes =
            Vec::from_iter(targets.iter().copied().zip(contents.iter().map(Vec::as_slice)));

        let mut copies = format.descriptor_and_copies(sequence, &changes);
        let Ok(LogBlock::Descriptor(tags)) = format.decode(sequence, &copies.remove(0)) else {
            panic!("the first block is a descriptor")
        };
        prop_assert_eq!(&Vec::from_iter(tags.iter().map(|tag| tag.target)), &targets);
        for (tag, copy) in tags.into_iter().zip(&mut copies) {
            prop_assert!(!copy.starts_with(&journal::MAGIC.to_be_bytes()));
            prop_assert!(format.copy_matches(sequence, tag, copy));
            if tag.is_escaped() {
                copy[..4].copy_from_slice(&journal::MAGIC.to_be_bytes());
            }
        }
        prop_assert!(copies == contents);
        let revoke = format.revoke_block(sequence, &targets);
        prop_assert_eq!(format.decode(sequence, &revoke), Ok(LogBlock::Revoke(targets)));
        let commit = format.commit_block(sequence);
        prop_assert_eq!(format.decode(sequence, &commit), Ok(LogBlock::Commit));
    }
}
