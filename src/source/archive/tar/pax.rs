//! PAX records: `LENGTH KEY=VALUE\n`, where a value may hold any bytes.

use super::number::decimal;
use crate::Result;
use crate::source::ArchiveProblem;
use std::collections::BTreeMap;

/// Global records go with every later member, so they may take far less than one member's own.
const MAX_GLOBAL_BYTES: usize = 64 << 10;

type Record = (Vec<u8>, Vec<u8>);

fn parse(mut bytes: &[u8]) -> Result<Vec<Record>> {
    let mut next = || {
        let space = bytes.iter().position(|&byte| byte == b' ')?;
        let (record, rest) = bytes.split_at_checked(decimal(&bytes[..space])?)?;
        let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
        let (key, value) = record.split_at(record.iter().position(|&byte| byte == b'=')?);
        bytes = rest;
        Some((key.to_vec(), value[1..].to_vec()))
    };
    let records = std::iter::from_fn(&mut next).collect();
    if bytes.iter().any(|&byte| byte != 0) {
        return Err(ArchiveProblem::Damaged("an extended header").into());
    }
    Ok(records)
}

#[derive(Default)]
pub struct Globals(BTreeMap<Vec<u8>, Vec<u8>>);

impl Globals {
    pub fn update(&mut self, header: &[u8]) -> Result<()> {
        self.0.extend(parse(header)?.into_iter().filter(|(key, _)| key != b"comment"));
        if self.0.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>()
            > MAX_GLOBAL_BYTES
        {
            return Err(
                ArchiveProblem::TooLong("the global header", MAX_GLOBAL_BYTES as u64).into()
            );
        }
        Ok(())
    }
}

/// The records that hold for one member.
pub struct Records<'a> {
    globals: &'a Globals,
    own: Vec<Record>,
}

impl<'a> Records<'a> {
    pub fn new(globals: &'a Globals, header: &[u8]) -> Result<Self> {
        Ok(Self { globals, own: parse(header)? })
    }

    /// In order; a later one outranks an earlier one.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        let own = self.own.iter().map(|(key, value)| (key, value));
        self.globals.0.iter().chain(own).map(|(key, value)| (&key[..], &value[..]))
    }

    /// An empty value cancels the record, so that the header's field counts again.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let own = self
            .own
            .iter()
            .rev()
            .find(|(other, _)| other == key.as_bytes())
            .map(|(_, value)| value);
        own.or_else(|| self.globals.0.get(key.as_bytes()))
            .map(Vec::as_slice)
            .filter(|value| !value.is_empty())
    }
}
