//! A UUID or hash seed of `random`. The library reads no randomness, so its caller supplies it.

use super::Options;
use crate::{OptionError, OptionName};
use uuid::Builder;

impl Options {
    /// Gives a value to the `uuid` and `hash-seed` that were [set](Options::set) to `random`, as a
    /// manifest may set them. `random` is called once for each, and not at all if there is none.
    ///
    /// The library has no source of randomness, so [`plan`](crate::plan()) refuses such options
    /// until this has been called, or the field has been given a value.
    ///
    /// ```
    /// let mut options = ext4img::Options::default();
    /// options.set("uuid", "random")?;
    /// assert!(options.check().is_err());
    /// options.draw_random(|| [7; 16]); // Or `rand::random`.
    /// assert!(options.check().is_ok() && options.uuid.is_some());
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    pub fn draw_random(&mut self, mut random: impl FnMut() -> [u8; 16]) {
        let fields = [
            (&mut self.random_uuid, &mut self.uuid),
            (&mut self.random_hash_seed, &mut self.hash_seed),
        ];
        for (wanted, field) in fields {
            if std::mem::take(wanted) {
                field.get_or_insert_with(|| Builder::from_random_bytes(random()).into_uuid());
            }
        }
    }

    /// Refuses options that ask for a random value and have not been given one.
    pub(crate) fn check_drawn(&self) -> Result<(), OptionError> {
        let fields = [
            (OptionName::Uuid, self.random_uuid, self.uuid),
            (OptionName::HashSeed, self.random_hash_seed, self.hash_seed),
        ];
        match fields.into_iter().find(|(_, wanted, value)| *wanted && value.is_none()) {
            Some((name, ..)) => Err(OptionError::invalid(
                name,
                "random",
                "a UUID, since there is no randomness here; a program can call Options::draw_random",
            )),
            None => Ok(()),
        }
    }
}
