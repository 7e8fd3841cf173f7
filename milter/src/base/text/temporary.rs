//! Records of any length in a temporary file. Each is written as its length, then its bytes.

use std::io::{self, BufRead, Write};

pub const NO_ROOM: &str = "cannot write a temporary file; point TMPDIR at a directory with room";

pub fn write_record(file: &mut impl Write, record: &[u8]) -> io::Result<()> {
    let length = u32::try_from(record.len()).map_err(io::Error::other)?;
    file.write_all(&length.to_ne_bytes())?;
    file.write_all(record)
}

/// Puts the next record in `record`. False at the end of the file.
pub fn read_record(file: &mut impl BufRead, record: &mut Vec<u8>) -> io::Result<bool> {
    if file.fill_buf()?.is_empty() {
        return Ok(false);
    }
    let mut length = [0; 4];
    file.read_exact(&mut length)?;
    record.resize(u32::from_ne_bytes(length) as usize, 0);
    file.read_exact(record).map(|()| true)
}
