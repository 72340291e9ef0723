//! Turns a request into the planner's options: features, identity and the superblock's settings.

use super::args::UuidChoice;
use super::extended::{is_strict, is_utf8};
use super::geometry;
use super::messages::{fail, invalid, reword, warn};
use super::request::Request;
use super::values::variable;
use crate::Feature::{self, *};
use crate::cli::environment::source_date_epoch;
use crate::cli::failure::Result;
use crate::{CreatorOs, Features, OptionError, Options, QuotaKind, Uuid};
use std::time::{Duration, SystemTime};

const LABEL_BYTES: usize = 16;
const LAST_MOUNTED_BYTES: usize = 63;
/// The seconds between checks: 180 days.
const CHECK_INTERVAL: u32 = 180 * 24 * 60 * 60;
/// The number of mounts between checks lies between this and twice this, depending on the UUID, so
/// that the disks of one machine are not all checked at the same boot.
const CHECK_MOUNTS: u16 = 20;

pub(crate) fn of(request: &Request) -> Result<Options> {
    let mut options = Options { revision_0: is_revision_0(request)?, ..Options::default() };
    choose_features(request, &mut options)?;
    geometry::choose(request, &mut options)?;
    choose_identity(request, &mut options)?;
    superblock(request, &mut options)?;
    feature_settings(request, &mut options)?;
    lazy_initialisation(request, &mut options)?;
    options.check().map_err(reword)?;
    Ok(options)
}

fn superblock(request: &Request, options: &mut Options) -> Result {
    let Request { args, defaults, .. } = request;
    options.label = shortened("-L", &args.label, LABEL_BYTES);
    options.last_mounted = shortened("-M", &args.last_mounted, LAST_MOUNTED_BYTES);
    options.creator_os = defaults.creator_os;
    let mount_options = mount_defaults(defaults.text("default_mntopts"), options);
    let by_name = [
        ("errors", "-e", args.errors.as_deref().or(defaults.text("errors")).unwrap_or("continue")),
        ("hash", "hash_alg in mke2fs.conf", defaults.text("hash_alg").unwrap_or("half_md4")),
        ("default-mount-options", "default_mntopts in mke2fs.conf", &mount_options),
    ];
    for (key, name_in_mke2fs, value) in by_name {
        options.set(key, value).map_err(|error| match error {
            OptionError::Value { value, expected, .. } => invalid(name_in_mke2fs, value, expected),
            error => reword(error),
        })?;
    }
    if defaults.switch("enable_periodic_fsck", false)? {
        let spread: u16 = options.uuid.unwrap_or_default().into_bytes().map(u16::from).iter().sum();
        options.max_mount_count = Some(CHECK_MOUNTS + spread % CHECK_MOUNTS);
        options.check_interval = CHECK_INTERVAL;
    }
    Ok(())
}

/// The names that are left on by a list in which `^name` turns one off.
fn mount_defaults(list: Option<&str>, options: &Options) -> String {
    if options.revision_0 {
        return "none".into();
    }
    let mut names = Vec::new();
    for word in list.unwrap_or("acl,user_xattr").split([',', ' ']) {
        match word.strip_prefix(['^', '-']) {
            Some(off) => names.retain(|&name| name != off),
            None => names.push(word.trim_start_matches('+')),
        }
    }
    // One configuration serves every type of filesystem, so a journal mode in it applies only to
    // those that have a journal.
    if !options.features.has(HasJournal) {
        names.retain(|name| !name.starts_with("journal_data"));
    }
    names.join(",")
}

/// mke2fs cuts long text short and goes on. Here the cut falls between characters.
fn shortened(flag: &str, text: &str, max: usize) -> String {
    let end = (0..=max).rev().find(|&end| text.is_char_boundary(end)).unwrap_or(0);
    if end < text.len() {
        warn(format!("{flag} holds {max} bytes, and is cut to {:?}", &text[..end]));
    }
    text[..end].into()
}

fn feature_settings(request: &Request, options: &mut Options) -> Result {
    let Request { defaults, extended, .. } = request;
    // An empty `-E quotatype=` is accepted even without the feature `quota`.
    let kinds = extended.quota_types.clone();
    options.quota_types = kinds.filter(|kinds| !kinds.is_empty() || options.features.has(Quota));
    if let Some(kinds) = options.quota_types.as_mut().filter(|_| options.features.has(Project)) {
        kinds.insert(QuotaKind::Project);
    }
    options.mmp_interval = extended.mmp_interval;
    options.orphan_file_size =
        extended.orphan_file_size.map(|size| size.bytes(request.block_size.into()));
    let mut strict = None;
    if options.features.has(Casefold) {
        if let Some(encoding) = defaults.text("encoding").filter(|encoding| !is_utf8(encoding)) {
            return Err(invalid("encoding in mke2fs.conf", encoding, "utf8"));
        }
        strict = defaults.get("encoding_flags", |name, text| {
            is_strict(text).ok_or_else(|| invalid(name, text, "strict or nostrict"))
        })?;
    } else if extended.casefold_strict.is_some() {
        return Err(fail(
            "-E encoding_flags needs feature casefold; use -O casefold, or leave it out",
        ));
    }
    options.casefold_strict = extended.casefold_strict.or(strict).unwrap_or(false);
    Ok(())
}

/// `lazy_itable_init` and `lazy_journal_init` allow lazy initialisation, and do not demand it. Where
/// the target reads as zeros anyway, the inode tables are marked as zeroed, which spares the kernel
/// from zeroing them after the first mount.
fn lazy_initialisation(request: &Request, options: &mut Options) -> Result {
    let Request { defaults, extended, .. } = request;
    let free_zeros = extended.prezeroed || (request.targets_a_file() && request.discard()?);
    let has = |feature| options.features.has(feature);
    let tables = extended.lazy_inode_tables.unwrap_or(defaults.switch("lazy_itable_init", true)?);
    let journal = extended.lazy_journal.unwrap_or(defaults.switch("lazy_journal_init", false)?);
    options.lazy_inode_tables = tables && !free_zeros && (has(MetadataCsum) || has(UninitBg));
    options.lazy_journal = journal && !free_zeros && (has(HasJournal) || has(JournalDev));
    Ok(())
}

/// The features to start from when the configuration has no `base_features`.
const BASE: &str = "sparse_super,large_file,filetype,resize_inode,dir_index";
const NOT_ON_HURD: [Feature; 5] = [Filetype, HugeFile, MetadataCsum, EaInode, Casefold];
/// Each pair is a feature and one that it needs. If the first came from mke2fs.conf and the second
/// is off, the first is dropped without a message.
const DEPENDENCIES: [(Feature, Feature); 3] =
    [(OrphanFile, HasJournal), (FastCommit, HasJournal), (MetadataCsumSeed, MetadataCsum)];

fn is_revision_0(request: &Request) -> Result<bool> {
    match request.extended.revision.or(request.args.revision) {
        Some(revision @ 2..) => Err(invalid("the revision", revision, "0 or 1")),
        revision => Ok(revision == Some(0)),
    }
}

/// Sets `options.features`; `options.revision_0` must be set already.
fn choose_features(request: &Request, options: &mut Options) -> Result {
    options.features = Features::default();
    if !options.revision_0 {
        configure(request, options)?;
    }
    let configured = options.features;
    request.args.features.iter().try_for_each(|list| edit(options, list))?;
    if options.features.has(JournalDev) {
        options.features = Features::from_iter([JournalDev]);
        return Ok(());
    }
    resolve_dependencies(request, configured, &mut options.features)
}

/// Applies what mke2fs.conf says.
fn configure(request: &Request, options: &mut Options) -> Result {
    let Request { args, defaults, .. } = request;
    edit(options, defaults.text("base_features").unwrap_or(BASE))?;
    defaults.each("features").try_for_each(|list| edit(options, list))?;
    if defaults.creator_os == CreatorOs::Hurd {
        NOT_ON_HURD.into_iter().for_each(|feature| options.features.remove(feature));
    }
    if args.features.is_empty() {
        edit(options, defaults.text("default_features").unwrap_or_default())?;
    }
    Ok(())
}

/// Adds the features that other options imply, and drops those that have lost their use.
fn resolve_dependencies(
    request: &Request,
    configured: Features,
    features: &mut Features,
) -> Result {
    let Request { args, defaults, extended, .. } = request;
    for (dependent, needed) in DEPENDENCIES {
        // -j turns the journal back on, but mke2fs has dropped `orphan_file` by then.
        let revived = dependent == FastCommit && args.journal.wanted();
        if configured.has(dependent) && !features.has(needed) && !revived {
            features.remove(dependent);
        }
    }
    if args.journal.wanted() {
        features.insert(HasJournal);
    }
    if extended.casefold {
        features.insert(Casefold);
    }
    if extended.quota_types.as_ref().is_some_and(|kinds| kinds.contains(&QuotaKind::Project)) {
        features.insert(Project);
    }
    if features.has(MetadataCsum) {
        features.remove(UninitBg);
    }
    if request.blocks > u32::MAX.into() {
        if !features.has(Bit64) && !defaults.switch("auto_64-bit_support", false)? {
            return Err(fail("there would be 2^32 blocks or more; use -O 64bit, or a larger -b"));
        }
        features.insert(Bit64);
        features.remove(ResizeInode);
    }
    Ok(())
}

fn edit(options: &mut Options, list: &str) -> Result {
    list.split([',', ' ', '\t', '\n']).try_for_each(|word| {
        let word = if word.eq_ignore_ascii_case("clear") { "none" } else { word };
        options.set("features", word).map_err(reword)
    })
}

/// From the start of the Gregorian calendar, where UUIDs count from, to 1970.
const GREGORIAN_SECONDS: u64 = 12_219_292_800;
/// A UUID counts time in ticks of this many nanoseconds.
const TICK_NANOSECONDS: u32 = 100;
const TICKS_PER_SECOND: u64 = 1_000_000_000 / TICK_NANOSECONDS as u64;

/// The planner derives whatever this leaves `None` from the tree and the options.
fn choose_identity(request: &Request, options: &mut Options) -> Result {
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
