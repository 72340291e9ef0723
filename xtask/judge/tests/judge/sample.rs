//! A small tree, and images of it that owe nothing to ext4img.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use judge::{Case, Listing, run, tool};
use tempfile::TempDir;

const TIME: i64 = 1_600_000_000;

pub struct Sample {
    dir: TempDir,
    pub listing: Listing,
}

impl Sample {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let tree = dir.path().join("tree");
        for subdir in ["empty", "many", "a/b"] {
            fs::create_dir_all(tree.join(subdir)).unwrap();
        }
        for n in 0..300 {
            fs::write(tree.join(format!("many/a-name-of-some-length-{n}")), "x".repeat(n)).unwrap();
        }
        fs::write(tree.join("a/b/text"), "some text\n".repeat(2000)).unwrap();
        fs::hard_link(tree.join("a/b/text"), tree.join("linked")).unwrap();
        symlink("a/b/text", tree.join("symlink")).unwrap();
        // More extents than the inode holds, until the kernel truncates the file.
        let sparse = File::create(tree.join("sparse")).unwrap();
        for mebibyte in 1..=6 {
            sparse.write_all_at(b"data", mebibyte << 20).unwrap();
        }

        let mut listing = Listing::of(&tree);
        for entry in listing.0.values_mut() {
            entry.mtime = (TIME, 0);
        }
        Self { dir, listing }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// An image made with these mke2fs options, with its directories indexed.
    pub fn image(&self, name: &str, options: &str) -> PathBuf {
        let image = self.path(name);
        let root = &self.listing.0[&b"/"[..]];
        let mut mke2fs = tool("mke2fs");
        mke2fs.arg(format!("-Eroot_owner={}:{}", root.uid, root.gid));
        mke2fs.args(["-q", "-t", "ext4", "-N", "500"]).args(options.split_whitespace());
        run(mke2fs.arg("-d").arg(self.path("tree")).arg(&image).arg("16M"));
        // The exit status is 1 after any change.
        tool("e2fsck").arg("-fyD").arg(&image).output().unwrap();

        // mke2fs takes times from the clock and the host, and does not copy the root's mode.
        let mut script = format!("sif / mode 04{:04o}\n", root.mode);
        let paths = self.listing.0.keys().map(|path| str::from_utf8(path).unwrap());
        for path in paths.chain(["/lost+found"]) {
            for field in ["atime", "ctime", "mtime", "crtime"] {
                script += &format!("sif {path} {field} @{TIME}\nsif {path} {field}_extra 0\n");
            }
        }
        debugfs(&image, &script);
        image
    }

    pub fn case(&self, name: &str, options: &str) -> Case {
        Case::new(name, self.image(name, options), self.listing.clone())
    }
}

/// Changes an image with debugfs's commands.
pub fn debugfs(image: &Path, script: &str) {
    let file = image.with_extension("debugfs");
    fs::write(&file, script).unwrap();
    run(tool("debugfs").arg("-wf").arg(file).arg(image));
}
