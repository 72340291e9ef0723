//! Turns a request into the planner's options.

use super::extended::{is_strict, is_utf8};
use super::messages::{fail, invalid, reword, warn};
use super::request::Request;
use super::{features, geometry, identity};
use crate::Feature::*;
use crate::cli::failure::Result;
use crate::{OptionError, Options, QuotaKind};

const LABEL_BYTES: usize = 16;
const LAST_MOUNTED_BYTES: usize = 63;
/// The seconds between checks: 180 days.
const CHECK_INTERVAL: u32 = 180 * 24 * 60 * 60;
/// The number of mounts between checks lies between this and twice this, depending on the UUID, so
/// that the disks of one machine are not all checked at the same boot.
const CHECK_MOUNTS: u16 = 20;

pub(crate) fn of(request: &Request) -> Result<Options> {
    let mut options =
        Options { revision_0: features::is_revision_0(request)?, ..Options::default() };
    features::choose(request, &mut options)?;
    geometry::choose(request, &mut options)?;
    identity::choose(request, &mut options)?;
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
