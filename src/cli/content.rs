//! The arguments that describe a tree.

use super::environment::{Counters, source_date_epoch, spool_directory};
use super::failure::{self, Failure, Result};
use crate::host::{bytes_of, path_of, paths};
use crate::source::copy::STDIN;
use crate::{
    Addition, Chmod, Chown, DeviceTable, FileContexts, Job, Manifest, Pattern, Platform, Rules,
    Source, SourceOptions,
};
use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// The sources and the rules that make a tree.
#[derive(Args)]
pub(crate) struct ContentArgs {
    /// A directory, a tar or cpio archive, an ext image, - for standard input, disk:FILE:PARTITION,
    /// oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE or layer:FILE. Later ones overlay earlier ones
    ///
    /// Directories merge and take the later attributes, and anything else is replaced. A directory
    /// that meets a symlink to a directory merges into that directory.
    ///
    /// A directory is read with its modes, owners, times, hard links, devices and extended
    /// attributes, but not its inode flags. Mount points are crossed, and symlinks are not
    /// followed. Only root can see trusted attributes. In a user namespace, an owner that is not
    /// mapped becomes 65534, with a warning unless 65534 is itself mapped, and a hidden id in an
    /// ACL or a capability is an error.
    ///
    /// An archive is recognised by its first bytes, and several may follow each other, as in an
    /// initramfs. Every checksum that it has is checked. Plain tar, cpio other than crc, lzma,
    /// legacy lz4 and .Z have none over the content. Nothing may follow a .Z stream. An input that
    /// ends inside a member or a compressed stream, a cpio archive with no trailer, and a damaged
    /// second archive are errors.
    ///
    /// Members' names are resolved inside the image, and never reach the host. Of two members with
    /// one name the last wins, and a hard link may come before its target. A directory that has no
    /// member belongs to root, has mode 755 and is dated 1970. Owners are taken by number. A name
    /// in an ACL gets the id that the archive's headers give it, or else the one in the archive's
    /// /etc/passwd or /etc/group. Members named `._*` are ordinary files. Access, change and
    /// creation times, comments and volume labels are ignored.
    ///
    /// A container image's layers are flattened, with whiteouts and opaque directories, and hard
    /// links into the store of Docker's AUFS driver become one file. Every manifest, configuration
    /// and layer is checked against its digest, and a layer against its diff_id too. Its FILE may
    /// be `-`. Only --container-config writes its entry point and environment to the image.
    ///
    /// layer:FILE applies one layer to all that came before, the image of an edit included. Its
    /// whiteouts and opaque directories remove files, and its hard links may lead to earlier ones.
    /// A file that it replaces keeps no extended attribute but an SELinux label. What --exclude
    /// matches is neither added nor removed.
    ///
    /// Add :TAG or :NAME if there are several images; signatures, SBOMs and other artifacts do not
    /// count. Names are compared as skopeo compares them: web means docker.io/library/web:latest,
    /// and matches neither other/web nor localhost/web. If no name matches, a tag alone picks the
    /// one image that has it. In a docker-archive, @0 is the first image.
    ///
    /// An ext image is recovered in memory and gives its files, with their project ids and flags,
    /// but not its size, features, label or UUID. A file whose long runs of zeros all have blocks
    /// keeps them, so a swap file stays one. An empty lost+found is made anew. Damage and encrypted
    /// files are errors that name the path, and --exclude gets past them.
    ///
    /// The content of a compressed or piped source waits in a temporary file without a name. That
    /// file is in TMPDIR, or else beside the output, or else in /var/tmp or /tmp.
    #[arg(value_name = "SOURCE")]
    pub sources: Vec<PathBuf>,
    /// Copy a file, or a directory's contents, to DEST [default: /] as root's `cp -r` would: what is
    /// there keeps its owner and mode, and what is new belongs to root
    ///
    /// What is there keeps its label and other attributes too. A file gets the new content under
    /// all its hard links, and loses its capabilities, each with a warning. A new entry has the source's
    /// mode, set-id bits included. It has no extended attributes, inherits no group or ACL, and is
    /// no hard link. Times come from the source, for directories that are already there too.
    ///
    /// A file replaces a symlink in the image, and a directory merges into the directory that the
    /// symlink leads to. A file onto a directory, or a directory onto anything else, is an error.
    /// Missing parents of DEST belong to root, have mode 755 and are dated 1970.
    ///
    /// If PATH is a file, it goes into DEST if that is a directory or ends in a slash, and
    /// otherwise takes that name. An archive is copied, not unpacked. If PATH is a symlink it is
    /// followed, but those below it are not. --exclude applies to what a directory holds, by the
    /// path in the image.
    ///
    /// PATH may be a pipe, as /dev/stdin or a shell's `<(command)`. The file is then dated 1970,
    /// and has mode 644 if it is new.
    ///
    /// PATH is the longest part before a colon, or the whole argument, that exists. On Windows, a
    /// letter and a colon before a slash are a drive.
    #[arg(long, value_name = "PATH[:DEST]", help_heading = "Content")]
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_addition))]
    pub add: Vec<Addition>,
    /// Give what --add brings this owner, as chown takes it; names come from the image
    ///
    /// It applies to every --add: to files, new or written over, and to new directories. A
    /// directory that was there, and a missing parent of DEST, are left alone. USER: also gives the
    /// user's own group. Set-id bits stay.
    #[arg(long, value_name = "USER[:GROUP]", requires = "add", help_heading = "Content")]
    pub chown: Vec<Chown>,
    /// Give what --add brings this mode, in octal or as in u=rwX,go=
    ///
    /// It applies to the same entries as --chown, apart from symlinks.
    #[arg(long, value_name = "MODE", requires = "add", help_heading = "Content")]
    #[arg(allow_hyphen_values = true, value_parser = parse_chmod)]
    pub chmod: Vec<(String, Chmod)>,
    /// Write the container image's configuration to this file in the image, as JSON
    ///
    /// It has `config`, with the Entrypoint, Cmd, Env and WorkingDir, and `user`, with the uid, gid,
    /// groups and home that the image's own /etc/passwd and /etc/group give its User. Of several
    /// container images, the last counts. The file is written after --add and before a manifest's
    /// rules, belongs to root, has mode 644 and is dated 1970.
    #[arg(long, value_name = "PATH", help_heading = "Content")]
    pub container_config: Option<OsString>,
    /// Which image of a container image to take, such as linux/arm64
    ///
    /// There is no default, so that the result does not depend on the host. The variant that is
    /// asked for is best, and then an image with none. Without a variant, an image with none is
    /// best, and then any. linux/arm/v7 falls back on v6, v5 and none, and linux/arm takes none,
    /// v8, v7, v6 or v5, in that order. arm64/v8 is arm64, and amd64/v1 is amd64. Of equally good
    /// images, the first is taken.
    #[arg(long, value_name = "OS/ARCH[/VARIANT]", help_heading = "Content")]
    pub platform: Option<Platform>,
    /// Make this user and group, by number, the owner of everything from the sources
    ///
    /// It applies to the root directory too, but not to --add.
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner, help_heading = "Content")]
    pub owner: Option<(u32, u32)>,
    /// Leave out matching paths; without a slash, matching names at any depth
    ///
    /// All below a match is left out too. The syntax is that of bash with globstar and dotglob:
    /// `*.pyc` matches a name at any depth, `var/cache/*` starts at the root, `build/` matches only
    /// directories, and only `**` crosses directories.
    #[arg(long, value_name = "GLOB", value_parser = Pattern::path, help_heading = "Content")]
    pub exclude: Vec<Pattern>,
    /// Leave out extended attributes with matching names
    ///
    /// Here a slash is a character like any other. An attribute that the host lists and will not
    /// read is an error unless it is left out.
    #[arg(long, value_name = "GLOB", value_parser = Pattern::name, help_heading = "Content")]
    pub drop_xattr: Vec<Pattern>,
    /// Add devices, and set owners and modes, by this table in the format of makedevs and genext2fs
    ///
    /// A line is `name type mode uid gid major minor start inc count`. Fields at the end that are
    /// `-` may be left out, and a field that starts with # begins a comment. A field in straight or
    /// curly quotes may hold spaces. Names are not globs. New entries are dated 1970.
    ///
    /// Type f changes a regular file, following a symlink, and F does nothing if there is no such
    /// file. Type d makes or changes a directory, and makes missing parents for root with mode 755.
    /// Type r changes a path and all below it, following no symlink. Types c, b, p and s make a
    /// node in a directory that must exist. An identical node only gets the owner and mode, a
    /// directory is an error, and anything else is replaced. A line `|xattr CAPABILITIES` edits
    /// those of the f or F file above it, in setcap's syntax, and several add up.
    ///
    /// The mode has up to four octal digits, and also sets the mask of an ACL. For f, F, d and r,
    /// -1 keeps the mode. An owner or group is a number, a name from the image's /etc/passwd or
    /// /etc/group, or `-` for 0. A device needs a major up to 4095 and a minor up to 1048575, in
    /// decimal.
    ///
    /// A count of 2 or more needs all five numbers. It makes that many names, numbered from start,
    /// with minors inc apart. A count of 1 adds no number, with a warning, since Yocto adds one.
    /// Where makedevs and genext2fs differ (in those numbers, in a # inside a name, and in failing
    /// on a bad line) this follows makedevs, but a range of d or f is expanded, as in genext2fs.
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub device_table: Vec<PathBuf>,
    /// Give SELinux labels by this file_contexts, and the .local, .subs and so on beside it
    ///
    /// Give the text form, not a compiled .bin file. FILE.homedirs and FILE.local are read after
    /// FILE. FILE.subs and then FILE.subs_dist each rewrite a path once, by the last line that
    /// fits. Several files are one policy, as if joined in order. Paths start at the image's root,
    /// so for an image that is mounted at /vendor, leave out that prefix.
    ///
    /// A path with no unescaped metacharacter beats any expression. Otherwise the last line that
    /// matches wins, even among duplicates. A line may name a type: `--` for files, -d, -l, -c, -b,
    /// -p or -s. A line that matches nothing is fine, but a file in which no line matches is an
    /// error.
    ///
    /// The label replaces any from the source, as with `setfiles -F`, and is not checked against a
    /// policy. With `<<none>>` or no match, an entry keeps its label. Of hard links, the first name
    /// in sorted order that has a label wins. /lost+found is labelled too, and so is what a
    /// manifest adds, unless the manifest labels it.
    ///
    /// Expressions are anchored at both ends and match bytes, and a dot matches a newline. Write
    /// bytes that are not ASCII as `\xe9`. Look-around, backreferences, atomic groups, possessive
    /// repeats, recursion and escapes that only PCRE has are errors. So is what PCRE refuses, such
    /// as `/data/**`, even on a line that no path reaches.
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub file_contexts: Vec<PathBuf>,
    /// Add, change and remove entries by the rules in this TOML file
    ///
    /// Its `[filesystem]` table takes the long options of the filesystem as keys. It overrides the
    /// profile and earlier manifests, and the command line overrides it. Its `[[entry]]` rules run
    /// in order, after every other source and rule.
    ///
    /// With `[[partition]]` tables it describes a whole disk, for build and plan. The tree is split
    /// over the partitions by their mount points. --size is then that of the disk, and the other
    /// options of the filesystem are for the partition at /. docs/disks.md has every key.
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub manifest: Vec<PathBuf>,
    /// Treat every warning as an error, before anything is written
    #[arg(long, help_heading = "Content")]
    pub strict: bool,
}

fn parse_owner(text: &str) -> std::result::Result<(u32, u32), &'static str> {
    let id = |text: &str| if text == "root" { Some(0) } else { text.parse().ok() };
    let ids = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    ids.ok_or("give two numbers, such as 0:0")
}

/// The text is kept, to tell whether the flag is repeated with another mode.
fn parse_chmod(text: &str) -> crate::Result<(String, Chmod)> {
    Ok((text.into(), text.parse()?))
}

/// Reads `PATH[:DEST]`. Either part may hold colons, so `PATH` is the longest choice that exists.
/// If none does, it ends at the first colon that is not a drive's, and reading it will fail.
fn parse_addition(argument: OsString) -> std::result::Result<Addition, &'static str> {
    let bytes = bytes_of(&argument);
    let host_path = |end: usize| path_of(&bytes[..end]);
    let ends: Vec<_> =
        (0..=bytes.len()).filter(|&at| matches!(bytes.get(at), None | Some(b':'))).collect();
    let existing = ends.iter().rfind(|&&end| host_path(end).symlink_metadata().is_ok());
    let first = ends.iter().find(|&&end| end >= paths::drive_len(bytes));
    let end = *existing.or(first).unwrap_or(&bytes.len());
    let destination = bytes.get(end + 1..).unwrap_or(b"/");
    if end == 0 || destination.is_empty() {
        return Err(
            "give a file or directory, and after a colon its place in the image if that is not /",
        );
    }
    Ok(Addition { path: host_path(end).into(), destination: destination.into() })
}

impl ContentArgs {
    /// A job with these sources and rules, whose files have been read. `profile` is one more of those.
    pub(crate) fn job(&self, profile: Option<&Path>, counters: &Counters) -> Result<Job> {
        let profile = profile.map(Manifest::read).transpose()?;
        let device_tables =
            self.device_table.iter().map(DeviceTable::read).collect::<crate::Result<_>>()?;
        let policies: Vec<_> =
            self.file_contexts.iter().map(FileContexts::read).collect::<crate::Result<_>>()?;
        let rules = Rules {
            add: self.add.clone(),
            chown: self.chown.first().cloned(),
            chmod: self.chmod.first().map(|(_, mode)| mode.clone()),
            remove: Vec::new(),
            container_config: self.container_config.as_ref().map(|path| bytes_of(path).into()),
            profile,
            device_tables,
            file_contexts: policies.into_iter().reduce(FileContexts::followed_by),
            manifests: self.manifest.iter().map(Manifest::read).collect::<crate::Result<_>>()?,
        };
        let sources: Vec<_> = self.sources.iter().map(Source::parse).collect();
        if self.platform.is_some()
            && !sources.iter().chain(rules.sources()).any(Source::is_container)
        {
            return Err(Failure::usage(
                "--platform chooses from a container image, and no source is one",
            ));
        }
        if self.container_config.is_some() && !sources.iter().any(Source::is_container) {
            return Err(Failure::usage(
                "--container-config writes the configuration of a container image, and no SOURCE \
                 is one; give one as oci:DIR, oci-archive:FILE or docker-archive:FILE",
            ));
        } else if self.chown.windows(2).any(|pair| pair[0] != pair[1])
            || self.chmod.windows(2).any(|pair| pair[0].0 != pair[1].0)
        {
            return Err(Failure::usage(
                "--chown and --chmod apply to every --add; for several owners or modes, use a \
                 --manifest",
            ));
        }
        let adds = self.add.iter().filter(|it| it.path == Path::new(STDIN)).count();
        if adds > 0 && adds + sources.iter().filter(|it| it.is_stdin()).count() > 1 {
            return Err(Failure::usage("standard input can be read only once; save it in a file"));
        }
        sources.iter().try_for_each(failure::for_source)?;
        let source_options = SourceOptions {
            exclude: self.exclude.clone(),
            drop_xattrs: self.drop_xattr.clone(),
            owner: self.owner,
            found: Some(counters.found.clone()),
            platform: self.platform.clone(),
            spool_folder: spool_directory(),
            ..SourceOptions::default()
        };
        let mut job = Job { sources, source_options, rules, strict: self.strict, ..Job::default() };
        job.source_date_epoch = source_date_epoch()?;
        job.random = Some(rand::random);
        job.write.scratch_directory = spool_directory();
        job.write.progress = Some(counters.written.clone());
        Ok(job)
    }
}
