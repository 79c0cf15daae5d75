//! This module turns an input file into lines of text, whatever its compression, encoding and line endings. Every
//! importer reads through it, so none has to deal with those.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use spritefs_common::text::printable;
use spritefs_common::units::spell_size;
use spritefs_common::{Error, Result};

use super::foreign::{self, SIGNATURE_BYTES};
use super::limits::LINE_BYTES;

/// Lines that may come before a header, or before the first that shows the format.
const OPENING_LINES: usize = 1000;

/// A run of NULs, such as a crash leaves in a log.
const MAX_NULS: usize = 64 * LINE_BYTES;
/// What xz may use to unpack a file. Its highest level needs 65 MiB.
const XZ_MEMORY: u64 = 1 << 30;

type Source = Box<dyn Read>;

pub struct Line {
    pub number: u64,
    pub text: String,
    /// A run of NULs ends a line too, but counts as no line break.
    pub ends_at_nul: bool,
}

pub struct Lines {
    pub name: String,
    reader: BufReader<Source>,
    read: u64,
    after_carriage_return: bool,
    allows_nul: bool,
    ahead: VecDeque<Line>,
    /// The first line that was not UTF-8.
    pub legacy_line: Option<u64>,
}

impl Lines {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Lines> {
        if path == Path::new("-") {
            return Lines::new("standard input".into(), Box::new(io::stdin()));
        }
        let name = printable(path.as_os_str().as_encoded_bytes());
        let file = File::open(path).map_err(|cause| {
            let remedy = ". A container sees only the folders that it mounts; pipe a file from elsewhere to `-`, \
                          as in `docker compose run --rm -T replay - < FILE`";
            let is_out_of_sight = cause.kind() == io::ErrorKind::NotFound && Path::new("/.dockerenv").exists();
            Error::invalid(format!("cannot open {name}: {cause}{}", if is_out_of_sight { remedy } else { "" }))
        })?;
        Lines::new(name, Box::new(file))
    }

    pub fn new(name: String, source: Source) -> Result<Lines> {
        // A packed file that was packed again for a download is common enough.
        let text = decompress(source)
            .and_then(decompress)
            .and_then(decode)
            .map_err(|cause| Error::invalid(format!("cannot read {name}: {cause}")))?;
        let reader = BufReader::with_capacity(64 << 10, text);
        let (read, after_carriage_return, allows_nul, ahead, legacy_line) = Default::default();
        Ok(Lines { name, reader, read, after_carriage_return, allows_nul, ahead, legacy_line })
    }

    /// For a format whose files are known to hold runs of NULs. Otherwise one is an error.
    pub fn allow_nul(&mut self) {
        self.allows_nul = true;
    }

    /// The next lines, which stay to be read.
    pub fn opening(&mut self) -> Result<impl Iterator<Item = &Line> + Clone> {
        let mut bytes: usize = self.ahead.iter().map(|line| line.text.len()).sum();
        while self.ahead.len() < OPENING_LINES
            && bytes < LINE_BYTES
            && let Some(line) = self.read_line()?
        {
            bytes += line.text.len();
            self.ahead.push_back(line);
        }
        Ok(self.ahead.iter())
    }

    pub fn next_line(&mut self) -> Result<Option<Line>> {
        match self.ahead.pop_front().map_or_else(|| self.read_line(), |line| Ok(Some(line)))? {
            Some(line) if line.ends_at_nul && !self.allows_nul => {
                let why = "a NUL byte, so the file is damaged here, or is not text; fetch or save it again";
                Err(Error::invalid(why).at(self.place(line.number)))
            }
            line => Ok(line),
        }
    }

    pub fn place(&self, line: u64) -> String {
        format!("{}, line {line}", self.name)
    }

    /// Puts the line in front of an error, unless the builder has already put one there.
    pub fn blame(&self, line: u64, error: Error) -> Error {
        let is_placed = error.to_string().starts_with(&format!("{}, line ", self.name));
        if is_placed { error } else { error.at(self.place(line)) }
    }

    fn read_line(&mut self) -> Result<Option<Line>> {
        let number = self.read + 1;
        let read = self.read_bytes().map_err(|error| error.at(self.place(number)))?;
        let Some((bytes, ends_at_nul)) = read else { return Ok(None) };
        self.read += u64::from(!ends_at_nul);
        // Names only have to stay distinct, so the counts are right whichever code page it really is.
        let mut text = String::from_utf8(bytes).unwrap_or_else(|invalid| {
            self.legacy_line.get_or_insert(number);
            let chunks = invalid.as_bytes().utf8_chunks();
            chunks
                .flat_map(|chunk| [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0])
                .collect()
        });
        // Joined files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
        if text.starts_with('\u{feff}') || text.ends_with('\x1a') {
            text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').to_owned();
        }
        Ok(Some(Line { number, text, ends_at_nul }))
    }

    /// Also says whether NULs ended it.
    fn read_bytes(&mut self) -> Result<Option<(Vec<u8>, bool)>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.reader.fill_buf().map_err(broken)?;
            let Some(first) = buffer.first() else { return Ok((!line.is_empty()).then_some((line, false))) };
            if std::mem::take(&mut self.after_carriage_return) && *first == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            let (ending, used) = (end.map(|end| buffer[end]), end.map_or(buffer.len(), |end| end + 1));
            self.reader.consume(used);
            if line.len() > LINE_BYTES {
                let limit = spell_size(LINE_BYTES as u64);
                return Err(Error::invalid(format!("the line is longer than the limit of {limit}; is this a trace?")));
            }
            match ending {
                Some(0) => return self.skip_nuls().map(|()| Some((line, true))),
                Some(ending) => {
                    self.after_carriage_return = ending == b'\r';
                    return Ok(Some((line, false)));
                }
                None => {}
            }
        }
    }

    fn skip_nuls(&mut self) -> Result<()> {
        let mut skipped = 0;
        while skipped < MAX_NULS {
            match self.reader.fill_buf().map_err(broken)?.iter().take_while(|byte| **byte == 0).count() {
                0 => return Ok(()),
                nuls => {
                    self.reader.consume(nuls);
                    skipped += nuls;
                }
            }
        }
        Err(Error::invalid(format!("over {} of NUL bytes; is this a trace?", spell_size(MAX_NULS as u64))))
    }
}

fn broken(cause: io::Error) -> Error {
    Error::invalid(format!("cannot read on ({cause}); is the file cut short or damaged?"))
}

/// The first bytes of a source, and the source with them put back.
fn peek(mut source: Source) -> io::Result<(Vec<u8>, Source)> {
    let mut start = Vec::new();
    source.by_ref().take(SIGNATURE_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

fn decompress(source: Source) -> io::Result<Source> {
    let (start, source) = peek(source)?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(zstd::Decoder::new(source)?),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1' | 0x17, ..] => Box::new(bzip2::read::MultiBzDecoder::new(source)),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            let stream = liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY, liblzma::stream::CONCATENATED)?;
            Box::new(liblzma::read::XzDecoder::new_stream(source, stream))
        }
        _ => source,
    })
}

fn decode(source: Source) -> io::Result<Source> {
    let (start, source) = peek(source)?;
    if let Some(explanation) = foreign::by_signature(&start) {
        return Err(io::Error::other(explanation));
    }
    let encoding = match start[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => return Ok(source),
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(source)))
}
