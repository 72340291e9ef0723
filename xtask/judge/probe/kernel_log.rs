//! What the kernel logs during one job.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::OFlags;

/// A position in the kernel's log. A container may deny access, and then the log reads as empty.
pub struct KernelLog(Option<File>);

impl KernelLog {
    pub fn from_now() -> Self {
        let open = || {
            let nonblocking = OFlags::NONBLOCK.bits().cast_signed();
            let mut log = File::options().read(true).custom_flags(nonblocking).open("/dev/kmsg")?;
            log.seek(SeekFrom::End(0)).map(|_| log)
        };
        Self(open().ok())
    }

    /// The lines logged since, without those about the loop devices of other tests.
    pub fn lines_about(self, device: &str) -> Vec<String> {
        let Some(mut log) = self.0 else { return Vec::new() };
        let mut lines = Vec::new();
        let mut buffer = [0; 8192];
        loop {
            // Each read gives one record: fields, a semicolon, the message, then more lines.
            let record = match log.read(&mut buffer) {
                Ok(len @ 1..) => String::from_utf8_lossy(&buffer[..len]),
                // Older records were overwritten.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => continue,
                _ => return lines,
            };
            let first_line = record.lines().next().unwrap_or_default();
            let message = first_line.split_once(';').map_or(first_line, |(_, message)| message);
            if names(message, device) || !message.contains("loop") {
                lines.push(message.to_owned());
            }
        }
    }
}

/// Whether a message names `device`, and not merely one whose name starts alike.
pub fn names(message: &str, device: &str) -> bool {
    message.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| word == device)
}
