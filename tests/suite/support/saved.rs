//! The ways in which editors save a text file.

use super::{Lab, sha256_of};

/// Fails unless `arguments` build one image however `text` is saved as the file `rules`, or say
/// why the file cannot be read. Words in `text` are set apart by spaces.
#[track_caller]
pub fn assert_saving_does_not_matter(lab: &Lab, text: &str, arguments: &str) {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    let marked = format!("\u{feff}{}", text.trim_start());
    let build = |bytes: &[u8]| {
        lab.write("rules", bytes);
        lab.ext4img(&format!("build {arguments} -o out.img --no-sync"))
    };
    build(text.as_bytes()).ok();
    let clean = sha256_of(&lab.path("out.img"));
    for (name, bytes) in [
        ("byte-order mark", marked.clone().into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("tabs", text.replace(' ', "\t").into()),
        ("blank lines", text.replace('\n', " \n\n \t\n").into()),
        ("no last newline", text.trim_end().into()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
    ] {
        build(&bytes).ok();
        assert_eq!(sha256_of(&lab.path("out.img")), clean, "{name}");
    }
    build(&utf16(text.trim_start(), u16::to_le_bytes)).fails(1, &["rules:1: ", "as UTF-8"]);
    build(b"\n/caf\xe9").fails(1, &["rules:2: ", "as UTF-8"]);
}
