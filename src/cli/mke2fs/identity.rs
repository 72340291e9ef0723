//! The UUID, hash seed and date: random and current, unless the caller wants a reproducible image.

use super::messages::invalid;
use super::request::Request;
use super::values::number;
use crate::cli::build::source_date_epoch;
use crate::cli::failure::Result;
use crate::cli::filesystem::random_uuid;
use crate::{Options, Uuid};
use std::time::{Duration, SystemTime};

/// From the start of the Gregorian calendar, where UUIDs count from, to 1970.
const GREGORIAN_SECONDS: u64 = 12_219_292_800;

pub fn choose(request: &Request, options: &mut Options) -> Result {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    options.source_date_epoch = source_date_epoch()?;
    let dated = options.source_date_epoch.is_some();
    let asked = request.args.uuid.as_deref().map(str::to_ascii_lowercase);
    let reproducible;
    (options.uuid, reproducible) = match asked.as_deref() {
        None if dated => (None, true),
        None | Some("random") => (Some(random_uuid()), false),
        Some("time") => (Some(time_uuid(now)), false),
        Some("null" | "clear") => (Some(Uuid::nil()), true),
        Some(text) => {
            let uuid =
                text.parse().map_err(|_| invalid("-U", text, "a UUID, clear, random or time"));
            (Some(uuid?), true)
        }
    };
    options.hash_seed = request.extended.hash_seed.or_else(|| (!reproducible).then(random_uuid));
    options.date = fake_time()?.or((!reproducible && !dated).then_some(now.as_secs()));
    Ok(())
}

/// As in e2fsprogs, 0 stands for no time.
fn fake_time() -> Result<Option<u64>> {
    const VARIABLE: &str = "E2FSPROGS_FAKE_TIME";
    let value = std::env::var_os(VARIABLE).filter(|value| !value.is_empty());
    let seconds = value.map(|value| number(VARIABLE, &value.to_string_lossy())).transpose()?;
    Ok(seconds.filter(|&seconds| seconds > 0))
}

fn time_uuid(now: Duration) -> Uuid {
    let ticks =
        (now.as_secs() + GREGORIAN_SECONDS) * 10_000_000 + u64::from(now.subsec_nanos() / 100);
    let mut node: [u8; 6] = rand::random();
    // The multicast bit marks a node that is no network card's address.
    node[0] |= 1;
    uuid::Builder::from_gregorian_timestamp(ticks, rand::random(), &node).into_uuid()
}
