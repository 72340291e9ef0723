//! Serves a directory as a read-only ext4 disk, without writing an image:
//! `cargo run --example serve_directory -- DIR [PORT]`.
//!
//! It speaks just enough of the NBD protocol for `qemu-system-x86_64 -drive file=URL,readonly=on` or
//! `qemu-img convert URL disk.img`, where it prints the URL. It serves one client, on this machine
//! only. A virtual machine monitor would call the device from its own block driver instead.

use ext4img::{BlockDevice, Options, SpanKind, Tree};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let tree = Tree::from_directory(arguments.next().ok_or("give a directory")?)?;
    let layout = ext4img::plan(&tree, &Options::default())?;
    let device = layout.device();

    let (mut offset, mut data) = (0, 0);
    while offset < device.size() {
        let span = device.span_at(offset);
        data += if span.kind == SpanKind::Data { span.range.end - offset } else { 0 };
        offset = span.range.end;
    }
    eprintln!("The disk has {} bytes, of which {data} are not holes.", device.size());

    let port = arguments.next().map_or(Ok(0), |port| port.parse())?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    println!("nbd://{}", listener.local_addr()?);
    Ok(serve(&device, listener.accept()?.0)?)
}

fn take<const N: usize>(client: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).map(|()| bytes)
}

fn serve(device: &dyn BlockDevice, mut client: TcpStream) -> io::Result<()> {
    const HAS_FLAGS_AND_READ_ONLY: u32 = 3;
    const LONGEST_READ: u32 = 32 << 20;
    const EIO: u32 = 5;
    // The old-style handshake, which has no options.
    client.write_all(b"NBDMAGIC\0\0\x42\x02\x81\x86\x12\x53")?;
    client.write_all(&device.size().to_be_bytes())?;
    client.write_all(&HAS_FLAGS_AND_READ_ONLY.to_be_bytes())?;
    client.write_all(&[0; 124])?;
    loop {
        let ([.., command], cookie) = (take::<8>(&mut client)?, take::<8>(&mut client)?);
        let offset = u64::from_be_bytes(take(&mut client)?);
        let len = u32::from_be_bytes(take(&mut client)?);
        // Command 0 is a read. The only other one that a read-only disk gets is to disconnect.
        if command != 0 || len > LONGEST_READ {
            return Ok(());
        }
        let mut bytes = vec![0; len as usize];
        let (error, bytes) = match device.read_at(offset, &mut bytes) {
            Ok(()) => (0, &bytes[..]),
            Err(error) => {
                eprintln!("{error}");
                (EIO, &[][..])
            }
        };
        client
            .write_all(&[b"\x67\x44\x66\x98", &error.to_be_bytes()[..], &cookie, bytes].concat())?;
    }
}
