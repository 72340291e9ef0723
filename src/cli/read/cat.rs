//! The `cat` command.

use super::location::{ImageLocation, ReplayArg};
use super::stream::{Stop, stream};
use crate::cli::failure::Result;
use crate::ext::read::FileType;
use clap::Args;
use std::ffi::OsString;

const BUFFER: usize = 256 << 10;

#[derive(Args)]
pub(crate) struct CatArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

pub(crate) fn cat(args: &CatArgs) -> Result {
    stream(&args.location, args.replay, |image, out| {
        let path = crate::host::bytes_of(&args.path);
        let inode = image.resolve(path).map_err(|error| error.at(path))?;
        if inode.file_type != FileType::Regular {
            return Err(Stop::NotAFile { path: path.into(), found: inode.file_type });
        }
        let file = image.open_file(&inode).map_err(|error| error.at(path))?;
        let (mut buf, mut offset) = (vec![0; BUFFER], 0);
        while let len @ 1.. = file.read_at(offset, &mut buf)? {
            out.write_all(&buf[..len])?;
            offset += len as u64;
        }
        Ok(())
    })
}
