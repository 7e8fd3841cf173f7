//! Reads text however an editor saved it: with a byte-order mark, as UTF-16, with Latin-1 in it,
//! or with CRLF.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::Context;
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The most that a configuration or list file may hold.
const MAX_FILE: u64 = 64 << 20;
const MAX_LINE: u64 = 1 << 20;

/// The input without its byte-order mark, and as UTF-8 if it was UTF-16.
pub fn decoded<'a>(input: impl Read + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut input = BufReader::new(input);
    let unmarked = match input.fill_buf()? {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
    Ok(Box::new(BufReader::new(decoder.build(input))))
}

/// A file that an operator named, or standard input for `-`.
pub fn open(path: &Path) -> anyhow::Result<Box<dyn Read>> {
    Ok(if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).context("cannot read it")?)
    })
}

/// Bytes that are not UTF-8 are taken as Latin-1.
pub fn utf8_or_latin1(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// A whole file, with `\n` between its lines.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    decoded(File::open(path)?)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 64 MiB"));
    }
    let mut text =
        String::from_utf8(bytes).unwrap_or_else(|error| utf8_or_latin1(error.as_bytes()));
    if text.contains(['\r', '\u{feff}', '\u{1a}']) {
        // Concatenated files have byte-order marks in the middle, and old editors end with Ctrl-Z.
        text = text
            .replace("\r\r\n", "\n")
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace(['\u{feff}', '\u{1a}'], "");
    }
    Ok(text)
}

/// The byte that ends lines in a text that begins with `start`: `\r` if it uses only that, as old
/// Macs did, or else `\n`.
pub fn line_end(start: &[u8]) -> u8 {
    if start.trim_ascii_end().contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' }
}

/// Calls `each` with every line that is not blank, trimmed, without holding the whole input.
/// Errors are given the number of their line.
pub fn for_each_line(
    input: impl Read,
    mut each: impl FnMut(usize, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut input = decoded(input)?;
    let (end, mut line) = (line_end(input.fill_buf()?), Vec::new());
    for number in 1.. {
        line.clear();
        if input.by_ref().take(MAX_LINE + 1).read_until(end, &mut line)? == 0 {
            break;
        }
        anyhow::ensure!(line.len() as u64 <= MAX_LINE, "line {number}: it is longer than 1 MiB");
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if !line.is_empty() && line != b"\x1a" {
            each(number, line).map_err(|error| error.context(format!("line {number}")))?;
        }
    }
    Ok(())
}

/// Reads a password or token from the one-line file that the setting `key` names. Errors never
/// quote the file's content.
pub fn read_secret(key: &str, path: &Path) -> anyhow::Result<String> {
    let text = read(path).with_context(|| format!("{key}: cannot read {}", path.display()))?;
    let secret = text.trim();
    anyhow::ensure!(
        !secret.is_empty() && !secret.contains('\n'),
        "{key}: expected one line in {}",
        path.display()
    );
    Ok(secret.into())
}

/// Writes a file that only our user can read. A crash leaves either the old file or the new, whole.
pub fn replace(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut draft = BufWriter::new(tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?);
    write(&mut draft)?;
    let draft = draft.into_inner()?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}
