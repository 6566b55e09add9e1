//! What commands print on stdout.

use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::{
    lifecycle::Timestamp,
    store::listing::Page,
    text::{one_line, rfc3339},
};

const WIDEST_CELL: usize = 80;

/// Unlike `println!`, this does not panic when the reader has gone, as `head` does.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

pub fn time(time: Option<Timestamp>) -> String {
    time.map_or("-".into(), rfc3339)
}

/// Aligned columns. Cells lose their control characters, which a terminal would obey.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let body = rows.into_iter().map(|row| row.map(|cell| one_line(&cell, WIDEST_CELL)));
    let rows: Vec<[String; N]> = [header.map(str::to_owned)].into_iter().chain(body).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
    });
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        line(cells.collect::<Vec<_>>().join("  ").trim_end())
    })
}

/// On stderr, and only if that is a terminal.
pub fn progress(label: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}")
        .expect("the template is valid");
    ProgressBar::new(total)
        .with_style(style)
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}

pub fn page<T: Serialize, const N: usize>(
    page: Page<T>,
    as_json: bool,
    header: [&str; N],
    row: fn(T) -> [String; N],
) -> anyhow::Result<()> {
    if as_json {
        return json(&page);
    }
    table(header, page.items.into_iter().map(row))?;
    if let Some(cursor) = page.next {
        eprintln!("There are more; add --cursor {cursor}");
    }
    Ok(())
}
