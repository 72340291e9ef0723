//! Turns a request into the planner's options.

use super::extended::{is_strict, is_utf8};
use super::messages::{invalid, reword, warn};
use super::request::Request;
use super::{features, geometry, identity};
use crate::Feature::*;
use crate::cli::failure::Result;
use crate::{Options, QuotaKind};

const CHECK_INTERVAL: u32 = 180 * 86_400;
/// The mounts between checks are from this many to twice as many, so that disks take turns.
const CHECK_MOUNTS: u16 = 20;

pub fn of(request: &Request) -> Result<Options> {
    let mut options =
        Options { revision_0: features::is_revision_0(request)?, ..Options::default() };
    features::choose(request, &mut options)?;
    geometry::choose(request, &mut options)?;
    identity::choose(request, &mut options)?;
    superblock(request, &mut options)?;
    feature_settings(request, &mut options)?;
    laziness(request, &mut options)?;
    options.check().map_err(reword)?;
    Ok(options)
}

fn superblock(request: &Request, options: &mut Options) -> Result {
    let Request { args, defaults, .. } = request;
    options.label = shortened("-L", &args.label, 16);
    options.last_mounted = shortened("-M", &args.last_mounted, 63);
    let mount_options = match options.revision_0 {
        true => "none".into(),
        false => mount_defaults(defaults.text("default_mntopts").unwrap_or("acl,user_xattr")),
    };
    let by_name = [
        ("creator-os", defaults.creator_os.as_str()),
        ("errors", args.errors.as_deref().or(defaults.text("errors")).unwrap_or("continue")),
        ("hash", defaults.text("hash_alg").unwrap_or("half_md4")),
        ("default-mount-options", &mount_options),
    ];
    by_name.into_iter().try_for_each(|(key, value)| options.set(key, value)).map_err(reword)?;
    if defaults.switch("enable_periodic_fsck", false)? {
        let spread: u16 = options.uuid.unwrap_or_default().into_bytes().map(u16::from).iter().sum();
        options.max_mount_count = Some(CHECK_MOUNTS + spread % CHECK_MOUNTS);
        options.check_interval = CHECK_INTERVAL;
    }
    Ok(())
}

/// The names that are left on by a list in which `^name` turns one off.
fn mount_defaults(list: &str) -> String {
    let mut names = Vec::new();
    for word in list.split([',', ' ']) {
        match word.strip_prefix(['^', '-']) {
            Some(off) => names.retain(|&name| name != off),
            None => names.push(word.trim_start_matches('+')),
        }
    }
    names.join(",")
}

/// mke2fs cuts long text short and goes on. Here the cut falls between characters.
fn shortened(flag: &str, text: &str, most: usize) -> String {
    let end = (0..=most).rev().find(|&end| text.is_char_boundary(end)).unwrap_or(0);
    if end < text.len() {
        warn(format!("{flag} holds {most} bytes, and is cut to {:?}", &text[..end]));
    }
    text[..end].into()
}

fn feature_settings(request: &Request, options: &mut Options) -> Result {
    let Request { defaults, extended, .. } = request;
    options.quota_types.clone_from(&extended.quota_types);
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
    }
    options.casefold_strict = extended.casefold_strict.or(strict).unwrap_or(false);
    Ok(())
}

/// Laziness is a permission. It is not taken up where zeros cost nothing, which spares the kernel
/// from writing them after the first mount.
fn laziness(request: &Request, options: &mut Options) -> Result {
    let Request { defaults, extended, target, .. } = request;
    let is_file = target.is_file() || !target.exists();
    let free_zeros = extended.prezeroed || (is_file && request.discard()?);
    let has = |feature| options.features.has(feature);
    let tables = extended.lazy_inode_tables.unwrap_or(defaults.switch("lazy_itable_init", true)?);
    let journal = extended.lazy_journal.unwrap_or(defaults.switch("lazy_journal_init", false)?);
    options.lazy_inode_tables = tables && !free_zeros && (has(MetadataCsum) || has(UninitBg));
    options.lazy_journal = journal && !free_zeros && has(HasJournal);
    Ok(())
}
