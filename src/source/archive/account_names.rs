//! The names that an archive's headers give to user and group ids.

use crate::source::accounts::Account;
use std::collections::HashMap;

/// Ids by name, for users and for groups. ACLs that come as text are resolved with them.
#[derive(Default)]
pub(crate) struct AccountNames([HashMap<Vec<u8>, u32>; 2]);

impl AccountNames {
    /// Records the id of a name that is neither empty nor known yet, and returns whether it did.
    pub(crate) fn note(&mut self, account: Account, name: &[u8], id: u32) -> bool {
        let is_new = !name.is_empty() && self.get(account, name).is_none();
        if is_new {
            self.0[account as usize].insert(name.into(), id);
        }
        is_new
    }

    pub(crate) fn get(&self, account: Account, name: &[u8]) -> Option<u32> {
        self.0[account as usize].get(name).copied()
    }

    /// Adds the names of a later layer, which replace those of the layers below.
    pub(crate) fn extend(&mut self, later: Self) {
        for (own, later) in self.0.iter_mut().zip(later.0) {
            own.extend(later);
        }
    }
}
