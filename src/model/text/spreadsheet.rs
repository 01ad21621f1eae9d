//! Writing CSV that a spreadsheet takes for text.

/// Without it, Excel reads a file in a legacy code page.
pub const BOM: &[u8] = "\u{feff}".as_bytes();

/// A spreadsheet would take these for the start of a formula. Some look past leading space.
pub fn as_text(cell: &str) -> String {
    let risky = cell.starts_with(['\t', '\r', '\n'])
        || cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if risky { format!("'{cell}") } else { cell.into() }
}

/// The cells as they are.
pub fn line(cells: impl IntoIterator<Item = String>) -> Vec<u8> {
    let mut builder = csv::WriterBuilder::new();
    builder.quote_style(csv::QuoteStyle::Always).terminator(csv::Terminator::CRLF).buffer_capacity(512);
    let mut writer = builder.from_writer(Vec::new());
    writer.write_record(cells).expect("a Vec takes any bytes");
    writer.into_inner().expect("a Vec takes any bytes")
}

/// A line in which every cell is text.
pub fn row<'a>(cells: impl IntoIterator<Item = &'a str>) -> Vec<u8> {
    line(cells.into_iter().map(as_text))
}
