//! The name of a directory entry.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

const MOST_INLINE: usize = 22;

/// Bytes that are cheap to clone. Most names are short enough to need no allocation.
#[derive(Clone)]
pub(crate) enum Name {
    Inline(u8, [u8; MOST_INLINE]),
    Shared(Arc<[u8]>),
}

impl Name {
    /// # Panics
    /// It must have 22 bytes at most.
    #[expect(clippy::cast_possible_truncation, reason = "a longer name panics before")]
    pub(crate) const fn short(name: &[u8]) -> Self {
        let mut bytes = [0; MOST_INLINE];
        bytes.split_at_mut(name.len()).0.copy_from_slice(name);
        Self::Inline(name.len() as u8, bytes)
    }
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        if name.len() <= MOST_INLINE { Self::short(name) } else { Self::Shared(name.into()) }
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::short(b"")
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}
