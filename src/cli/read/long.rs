//! A line of `ls -l`.

use crate::ext::read::{self, FileType, Image, Inode};
use crate::util::calendar::date;
use crate::util::text::Escaped;

pub(crate) fn long_line(image: &Image, name: &[u8], inode: &Inode) -> read::Result<String> {
    let size = inode
        .device
        .map_or_else(|| inode.size.to_string(), |d| format!("{}, {}", d.major, d.minor));
    let target = match inode.file_type {
        FileType::Symlink => format!(" -> {}", Escaped(&image.read_link(inode)?)),
        _ => String::new(),
    };
    let Inode { links, uid, gid, .. } = inode;
    let (mode, date, name) = (mode_text(inode), date(inode.mtime.seconds()), Escaped(name));
    Ok(format!("{mode} {links:3} {uid:5} {gid:5} {size:>10} {date} {name}{target}"))
}

fn mode_text(inode: &Inode) -> String {
    let mut text = String::from(match inode.file_type {
        FileType::Directory => 'd',
        FileType::Symlink => 'l',
        FileType::Char => 'c',
        FileType::Block => 'b',
        FileType::Fifo => 'p',
        FileType::Socket => 's',
        FileType::Regular => '-',
    });
    // For owner, group and others: the shift of their bits, and the setuid, setgid or sticky bit
    // that `ls` shows in the column of their `x`.
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let allows = |bit: u16| inode.mode >> shift & bit != 0;
        text.push(if allows(4) { 'r' } else { '-' });
        text.push(if allows(2) { 'w' } else { '-' });
        text.push(match (inode.mode & special != 0, allows(1)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}
