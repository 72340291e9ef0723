//! The UUID, hash seed and date: random and current, unless the caller wants a reproducible image.

use super::args::UuidChoice;
use super::request::Request;
use super::values::variable;
use crate::cli::environment::source_date_epoch;
use crate::cli::failure::Result;
use crate::{Feature, Options, Uuid};
use std::time::{Duration, SystemTime};

/// From the start of the Gregorian calendar, where UUIDs count from, to 1970.
const GREGORIAN_SECONDS: u64 = 12_219_292_800;
/// A UUID counts time in ticks of this many nanoseconds.
const TICK_NANOSECONDS: u32 = 100;
const TICKS_PER_SECOND: u64 = 1_000_000_000 / TICK_NANOSECONDS as u64;

/// The planner derives whatever this leaves `None` from the tree and the options.
pub(crate) fn choose(request: &Request, options: &mut Options) -> Result {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    options.source_date_epoch = source_date_epoch()?;
    let dated = options.source_date_epoch.is_some();
    let choice = request.args.uuid.or((!dated).then_some(UuidChoice::Random));
    options.uuid = choice.map(|choice| match choice {
        UuidChoice::Given(uuid) => uuid,
        UuidChoice::Random => random_uuid(),
        UuidChoice::Time => time_uuid(now),
    });

    let varies = matches!(choice, Some(UuidChoice::Random | UuidChoice::Time));
    let has_directories = !options.features.has(Feature::JournalDev);
    let random_seed = (varies && has_directories).then(random_uuid);
    options.hash_seed = request.extended.hash_seed.or(random_seed);
    // As in e2fsprogs, 0 stands for no time.
    let fake_time = variable("E2FSPROGS_FAKE_TIME")?.filter(|&seconds: &u64| seconds > 0);
    options.date = fake_time.or((varies && !dated).then_some(now.as_secs()));
    Ok(())
}

fn time_uuid(now: Duration) -> Uuid {
    let seconds = now.as_secs() + GREGORIAN_SECONDS;
    let ticks = seconds * TICKS_PER_SECOND + u64::from(now.subsec_nanos() / TICK_NANOSECONDS);
    let mut node: [u8; 6] = rand::random();
    // The multicast bit marks a node that is no network card's address.
    node[0] |= 1;
    uuid::Builder::from_gregorian_timestamp(ticks, rand::random(), &node).into_uuid()
}

fn random_uuid() -> crate::Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}
