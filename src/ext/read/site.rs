//! Turns a broken rule of the format into an error that says where it is broken.

use super::{Damage, Error, Result, Structure};
use crate::ext::format::units::Block;
use std::fmt;

/// Which structure is being read, and where it is. Any damage that is found is reported against it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Site {
    pub structure: Structure,
    pub block: Block,
    pub inode: Option<u32>,
}

impl Site {
    pub(crate) fn new(structure: Structure, block: Block) -> Self {
        Self { structure, block, inode: None }
    }

    pub(crate) fn of_inode(number: u32, block: Block) -> Self {
        Self { structure: Structure::Inode, block, inode: Some(number) }
    }

    /// An error that reports `problem` at this site.
    pub(crate) fn damage(self, problem: impl fmt::Display) -> Error {
        let Self { structure, block, inode } = self;
        Damage { structure, block: block.0, inode, problem: problem.to_string() }.into()
    }

    /// Reports a wrong checksum unless `right` is true.
    pub(crate) fn require_checksum(self, right: bool) -> Result<()> {
        if right { Ok(()) } else { Err(self.damage("its checksum is wrong")) }
    }
}

/// Returns from the function with damage at a [`Site`] unless a condition holds.
macro_rules! require {
    ($site:expr, $rule:expr, $($problem:tt)+) => {
        let holds: bool = $rule;
        if !holds {
            return Err($site.damage(format_args!($($problem)+)));
        }
    };
}
pub(super) use require;
