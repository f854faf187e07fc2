//! The file to import, as UTF-8 that can be read more than once.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::target::temporary_file;

const BLOCK_BYTES: usize = 128 << 10;

pub struct Text {
    file: File,
    /// Where it begins, after any byte-order mark.
    pub start: u64,
    pub end: u64,
}

/// What reading a file in one encoding has found.
struct Decoded {
    /// How many bytes of UTF-8 there were, up to the end or to the first that makes no sense.
    bytes: u64,
    is_sound: bool,
    is_ascii: bool,
}

impl Text {
    /// Without an `encoding`, it is what the file says, or else UTF-8 if it can be, or else Windows-1252.
    pub fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Text> {
        let file = match path == Path::new("-") {
            true => spool(io::stdin())?,
            false => File::open(path)?,
        };
        let file = if file.metadata()?.is_file() { file } else { spool(file)? };
        let mut raw = Text { end: file.metadata()?.len(), file, start: 0 };
        let head = raw.head(4)?;
        let stated = match (Encoding::for_bom(&head), &head[..]) {
            (_, [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff]) => bail!("it is UTF-32; save it as UTF-8"),
            (Some((encoding, bytes)), _) => {
                raw.start = bytes as u64;
                Some(encoding)
            }
            (_, [0x1f, 0x8b, ..]) => {
                bail!("it is compressed; use `gunzip < FILE | pandora import TABLE -`")
            }
            (_, [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0]) => {
                bail!("it is a workbook or an archive; save the sheet as CSV")
            }
            _ if encoding.is_some() => encoding,
            (_, [_, 0, ..] | [_, _, _, 0]) => Some(UTF_16LE),
            (_, [0, ..] | [_, _, 0, _]) => Some(UTF_16BE),
            _ => None,
        };
        if let Some(encoding) = stated.filter(|&it| it != UTF_8) {
            return raw.recode(encoding);
        }
        match raw.decode(UTF_8, &mut io::sink())? {
            Decoded { is_sound: true, .. } => Ok(raw),
            Decoded { is_ascii: true, .. } if stated.is_none() => raw.recode(WINDOWS_1252),
            Decoded { bytes, .. } => Err(raw.error_at(
                raw.start + bytes,
                "it is not UTF-8, though the text before it is; mend it, or name the --encoding",
            )),
        }
    }

    fn recode(&self, encoding: &'static Encoding) -> Result<Text> {
        let mut file = temporary_file()?;
        let Decoded { bytes, is_sound, .. } = self.decode(encoding, &mut file)?;
        let text = Text { file, start: 0, end: bytes };
        if !is_sound {
            let why =
                format!("it is cut short, or is not {}; name the --encoding", encoding.name());
            return Err(text.error_at(bytes, why));
        }
        Ok(text)
    }

    fn decode(&self, encoding: &'static Encoding, out: &mut impl Write) -> Result<Decoded> {
        let mut decoder = encoding.new_decoder_without_bom_handling();
        let (mut input, mut block) = (self.reader(self.start)?, vec![0; BLOCK_BYTES]);
        let mut decoded = Decoded { bytes: 0, is_sound: true, is_ascii: true };
        loop {
            let source = input.fill_buf()?;
            let is_last = source.is_empty();
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(source, &mut block, is_last);
            input.consume(read);
            out.write_all(&block[..written])?;
            decoded.bytes += written as u64;
            decoded.is_ascii &= block[..written].is_ascii();
            decoded.is_sound = !matches!(result, DecoderResult::Malformed(..));
            if is_last || !decoded.is_sound {
                return Ok(decoded);
            }
        }
    }

    /// Reads from `offset` to where the file ended when it was opened. One reader is used at a time.
    pub fn reader(&self, offset: u64) -> io::Result<impl BufRead + use<'_>> {
        (&self.file).seek(SeekFrom::Start(offset))?;
        Ok(BufReader::with_capacity(BLOCK_BYTES, (&self.file).take(self.end - offset)))
    }

    /// Its first so many bytes.
    pub fn head(&self, bytes: u64) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        self.reader(self.start)?.take(bytes).read_to_end(&mut head).map(|_| head)
    }

    /// The number of the first line that is not empty from `offset` on. Counting is left until there is an error.
    pub fn line_at(&self, offset: u64) -> io::Result<u64> {
        let (mut line, mut last) = (1, 0);
        for (at, byte) in (self.start..).zip(self.reader(self.start)?.bytes()) {
            let byte = byte?;
            match byte {
                b'\r' => line += 1,
                b'\n' => line += u64::from(last != b'\r'),
                _ if at >= offset => break,
                _ => {}
            }
            last = byte;
        }
        Ok(line)
    }

    pub fn error_at(&self, offset: u64, why: impl std::fmt::Display) -> anyhow::Error {
        self.line_at(offset).map_or_else(Into::into, |line| anyhow!("line {line}: {why}"))
    }
}

fn spool(mut stream: impl Read) -> Result<File> {
    let mut file = temporary_file()?;
    io::copy(&mut stream, &mut file)?;
    Ok(file)
}
