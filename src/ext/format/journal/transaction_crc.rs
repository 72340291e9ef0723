//! Version 1 of the journal's checksums: one CRC for each transaction, in its commit block.

use super::block::CommitHeader;

/// `JBD2_CRC32_CHKSUM` and `JBD2_CRC32_CHKSUM_SIZE`.
const TYPE_AND_SIZE: (u8, u8) = (1, 4);
const POLYNOMIAL: u32 = 0x04C1_1DB7;

/// What each value of the register's top byte adds to the rest.
const TABLE: [u32; 256] = {
    let (mut table, mut byte) = ([0; 256], 0u32);
    while byte < 256 {
        let (mut crc, mut bit) = (byte << 24, 0);
        while bit < 8 {
            crc = crc << 1 ^ if crc >> 31 == 1 { POLYNOMIAL } else { 0 };
            bit += 1;
        }
        table[byte as usize] = crc;
        byte += 1;
    }
    table
};

/// A running `crc32_be`, known elsewhere as CRC-32/MPEG-2. It covers the descriptor blocks and the
/// copies of a transaction, and not its revoke blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TransactionCrc(u32);

impl TransactionCrc {
    pub(crate) const START: Self = Self(!0);

    pub(crate) fn feed(self, bytes: &[u8]) -> Self {
        let step =
            |crc: u32, &byte: &u8| crc << 8 ^ TABLE[usize::from(crc.to_be_bytes()[0] ^ byte)];
        Self(bytes.iter().fold(self.0, step))
    }

    /// Whether a commit block has this checksum, or says that it has none.
    pub(crate) fn matches(self, commit: &CommitHeader) -> bool {
        let stored = ((commit.checksum_type, commit.checksum_size), commit.checksum[0].get());
        stored == (TYPE_AND_SIZE, self.0) || stored == ((0, 0), 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_check_value() {
        assert_eq!(TransactionCrc::START.feed(b"1234").feed(b"56789").0, 0x0376_E6E7);
    }
}
