//! The guest's root filesystem, put together from the host's programs.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result};
use cpio::newc::{self, ModeFileType};

use super::script_tools;
use crate::machine::find_guest_module;
use crate::tools::libraries;

/// What the drives, ext4 and FAT need and the cloud kernel does not have built in, in the order of loading.
/// A kernel that has no such file has the code built in.
const MODULES: [(&str, &str); 20] = [
    ("drivers/virtio", "virtio_ring"),
    ("drivers/virtio", "virtio"),
    ("drivers/virtio", "virtio_pci_modern_dev"),
    ("drivers/virtio", "virtio_pci_legacy_dev"),
    ("drivers/virtio", "virtio_pci"),
    ("drivers/scsi", "scsi_common"),
    ("drivers/scsi", "scsi_mod"),
    ("drivers/scsi", "sd_mod"),
    ("drivers/scsi", "virtio_scsi"),
    ("drivers/block", "loop"),
    ("fs/quota", "quota_tree"),
    ("fs/quota", "quota_v2"),
    ("crypto", "sha512_generic"),
    ("crypto", "ecb"),
    ("crypto", "xts"),
    ("crypto", "cts"),
    ("fs/nls", "nls_cp437"),
    ("fs/nls", "nls_ascii"),
    ("fs/fat", "fat"),
    ("fs/fat", "vfat"),
];

/// An archive whose `/init` serves one request after another.
pub(super) static ARCHIVE: LazyLock<Vec<u8>> =
    LazyLock::new(|| archive().unwrap_or_else(|e| panic!("cannot make an initramfs: {e:#}")));

fn archive() -> Result<Vec<u8>> {
    let mut archive = Archive::default();
    archive.add(Path::new("/init"), include_bytes!("init.sh"))?;
    let mut needed = BTreeSet::new();
    for (name, program) in script_tools() {
        archive.copy(&program, &Path::new("/bin").join(name))?;
        needed.extend(libraries(&program));
    }
    for library in &needed {
        archive.copy(library, library)?;
    }
    for (order, (dir, name)) in MODULES.into_iter().enumerate() {
        if let Some(module) = find_guest_module(dir, name) {
            let name = module.file_name().unwrap_or_default().display();
            archive.copy(&module, Path::new(&format!("/modules/{order:02}-{name}")))?;
        }
    }
    archive.finish()
}

#[derive(Default)]
struct Archive {
    bytes: Vec<u8>,
    dirs: BTreeSet<PathBuf>,
}

impl Archive {
    fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.add(to, &fs::read(from).with_context(|| from.display().to_string())?)
    }

    /// Adds an executable file after its parents, which the kernel does not make by itself.
    fn add(&mut self, path: &Path, content: &[u8]) -> Result<()> {
        let parents: Vec<_> = path.ancestors().skip(1).collect();
        for &dir in parents.iter().rev() {
            if self.dirs.insert(dir.into()) {
                self.member(dir, ModeFileType::Directory, &[])?;
            }
        }
        self.member(path, ModeFileType::Regular, content)
    }

    fn member(&mut self, path: &Path, file_type: ModeFileType, content: &[u8]) -> Result<()> {
        let mut writer = newc::Builder::new(&path.to_string_lossy())
            .mode(0o755)
            .set_mode_file_type(file_type)
            .write(&mut self.bytes, content.len().try_into()?);
        writer.write_all(content)?;
        writer.finish()?;
        Ok(())
    }

    fn finish(self) -> Result<Vec<u8>> {
        Ok(newc::trailer(self.bytes)?)
    }
}
