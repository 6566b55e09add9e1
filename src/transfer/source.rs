//! A file to import: its encoding, its format, and its rows.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader, Cursor, Read, Seek},
    path::Path,
};

use anyhow::{bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;

use super::{Record, columns, delimited, json};
use crate::{actions::NewGrant, provider::Providers};

/// Enough to hold a title and the header, or the first JSON row.
const HEAD: u64 = 512 * 1024;

pub struct Source {
    file: File,
    encoding: &'static Encoding,
    guessed: bool,
    pub size: u64,
}

pub struct Row {
    pub line: u32,
    /// The error never quotes a secret.
    pub grant: Result<NewGrant, String>,
}

pub struct Rows<'a> {
    records: Box<dyn Iterator<Item = anyhow::Result<Record>> + 'a>,
    providers: &'a Providers,
    /// What was assumed or ignored.
    pub notes: BTreeSet<String>,
}

impl Source {
    pub fn open(path: &Path, code_page: Option<&'static Encoding>) -> anyhow::Result<Self> {
        let mut file =
            File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })?;
        if !file.metadata()?.is_file() {
            // A pipe cannot be read twice. The copy has no name, and goes when we do.
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut file, &mut copy)?;
            file = copy;
        }
        let unicode = unicode_form(&mut file, code_page.is_some())?;
        let encoding = unicode.or(code_page).unwrap_or(WINDOWS_1252);
        Ok(Self {
            size: file.metadata()?.len(),
            file,
            encoding,
            guessed: unicode.or(code_page).is_none(),
        })
    }

    pub fn rows<'a>(
        &'a self,
        progress: &ProgressBar,
        providers: &'a Providers,
    ) -> anyhow::Result<Rows<'a>> {
        (&self.file).rewind()?;
        let mut decoder = DecodeReaderBytesBuilder::new();
        let mut text = decoder
            .encoding(Some(self.encoding))
            .strip_bom(true)
            .build(progress.wrap_read(&self.file));
        let mut head = Vec::new();
        text.by_ref().take(HEAD).read_to_end(&mut head)?;
        let start = String::from_utf8_lossy(&head).into_owned();
        ensure!(!start.trim().is_empty(), "the file is empty");

        let all = BufReader::new(Cursor::new(head).chain(text));
        let records: Box<dyn Iterator<Item = _>> = match json::begins(&start) {
            true => Box::new(json::records(&start, all)),
            false => Box::new(delimited::records(&start, all)?),
        };
        let guess = self.guessed.then(|| {
            "the file is not Unicode, and was read as windows-1252; --encoding names another".into()
        });
        Ok(Rows { records, providers, notes: guess.into_iter().collect() })
    }
}

impl Iterator for Rows<'_> {
    type Item = anyhow::Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.records.next()?.map(|(line, fields)| Row {
            line,
            grant:
                fields.and_then(|fields| columns::grant(fields, self.providers, &mut self.notes)),
        }))
    }
}

/// None if it is in some code page.
fn unicode_form(file: &mut File, has_code_page: bool) -> anyhow::Result<Option<&'static Encoding>> {
    let mut head = Vec::new();
    file.rewind()?;
    file.take(4).read_to_end(&mut head)?;
    match head[..] {
        [b'P', b'K', 3, 4] | [0xD0, 0xCF, 0x11, 0xE0] => {
            bail!("it is a workbook or an archive; save the sheet as CSV")
        }
        [0xFF, 0xFE, 0, 0] | [0, 0, ..] => bail!("it is UTF-32 or not text; save it as UTF-8"),
        [0xFF, 0xFE, ..] | [_, 0, ..] => return Ok(Some(UTF_16LE)),
        [0xFE, 0xFF, ..] | [0, ..] => return Ok(Some(UTF_16BE)),
        [0xEF, 0xBB, 0xBF, ..] => return Ok(Some(UTF_8)),
        _ => {}
    }
    file.rewind()?;
    let (good, bad) = count_beyond_ascii(file)?;
    // One damaged byte must fail its own row, and not garble every other row's accents.
    Ok((bad == 0 || (good >= bad && !has_code_page)).then_some(UTF_8))
}

/// How many characters that are not ASCII are valid UTF-8, and how many are not.
fn count_beyond_ascii(mut bytes: impl Read) -> io::Result<(usize, usize)> {
    let (mut good, mut bad, mut piece) = (0, 0, Vec::new());
    while bytes.by_ref().take(HEAD).read_to_end(&mut piece)? > 0 {
        // A character may straddle two reads, so what follows the last ASCII byte waits for the next.
        let whole = piece.iter().rposition(u8::is_ascii).map_or(piece.len(), |last| last + 1);
        for chunk in piece[..whole].utf8_chunks() {
            good += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
            bad += usize::from(!chunk.invalid().is_empty());
        }
        piece.drain(..whole);
    }
    Ok((good, bad + usize::from(str::from_utf8(&piece).is_err())))
}
