//! The rows of an `.xlsx` workbook, as the text that its CSV would have.

use std::io::{Cursor, Read};

use calamine::{DataRef, Dimensions, Reader, SheetType, SheetVisible, Xlsx};

use super::{HEAD_ROWS, MOST_COLUMNS, MOST_ROWS, Row, Table, too_many_columns, too_many_rows, vocabulary};
use crate::model::text::csv::tidy;

/// A workbook stores a text once, however many cells show it.
const MOST_TEXT_BYTES: usize = 64 << 20;
/// A spreadsheet keeps only so many digits of a number.
const FIRST_ROUNDED: f64 = 1e15;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

fn unreadable(error: impl std::fmt::Display) -> String {
    format!("it cannot be read as an .xlsx workbook ({error}): save it as .xlsx or CSV")
}

fn too_much_text() -> String {
    format!("its cells hold over {} MiB: split it", MOST_TEXT_BYTES >> 20)
}

/// The sizes that a ZIP states may be untrue, so what comes out is counted too.
fn check_size(bytes: &[u8], most: u64) -> Result<(), String> {
    let too_large = || format!("it is over {} MiB once unzipped: split it", most >> 20);
    let mut zip = zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    if zip.by_name("content.xml").is_ok() {
        return Err("this is an .ods spreadsheet: save it as .xlsx or CSV".into());
    }
    let mut room = most;
    for position in 0..zip.len() {
        let file = zip.by_index(position).map_err(unreadable)?;
        if file.size() > room {
            return Err(too_large());
        }
        let size = std::io::copy(&mut file.take(room + 1), &mut std::io::sink()).map_err(unreadable)?;
        room = room.checked_sub(size).ok_or_else(too_large)?;
    }
    Ok(())
}

/// With the format `000`, the cell that everyone reads as 007 holds 7, which is someone else.
fn number(value: f64, format: &str) -> String {
    let literal_start = format.trim_end_matches('0');
    let width = format.len() - literal_start.len();
    if value.abs() >= FIRST_ROUNDED {
        format!("{value:E}").replace('E', "E+")
    } else if value.fract() == 0.0 && width > 0 && !literal_start.contains(['.', '#', '0', ';', '[']) {
        format!("{}{value:0width$}", literal_start.replace(['"', '\\'], ""))
    } else {
        value.to_string()
    }
}

fn text_of(cell: &DataRef, format: &str) -> String {
    match cell {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => tidy(text),
        DataRef::SharedString(text) => tidy(text),
        DataRef::Int(value) => number(*value as f64, format),
        DataRef::Float(value) => number(*value, format),
        DataRef::Bool(value) => value.to_string().to_uppercase(),
        DataRef::DateTime(time) => match time.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, _) => format!("{year:04}-{month:02}-{day:02}"),
            (year, month, day, hour, minute, second, _) => {
                format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
            }
        },
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// Up to `most` rows. Cells are read one by one, so a lone one in a far corner costs nothing.
fn rows_of(workbook: &mut Workbook, sheet: &str, most: usize) -> Result<Vec<Row>, String> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let (mut rows, mut bytes) = (Vec::<Row>::new(), 0);
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let style = cells.styles().get(style);
        let format = style.and_then(|style| style.number_format.as_ref());
        let text = text_of(cell.get_value(), format.map_or("", |format| &format.format_code));
        let (line, position) = (u64::from(cell.get_position().0) + 1, cell.get_position().1 as usize);
        if text.is_empty() {
            continue;
        }
        if position >= MOST_COLUMNS {
            return Err(too_many_columns());
        }
        if rows.last().is_none_or(|row| row.line != line) {
            if rows.len() == most {
                break;
            }
            rows.push(Row { line, cells: vec![], is_struck_through: false });
        }
        let Some(row) = rows.last_mut() else { continue };
        let width = row.cells.len().max(position + 1);
        bytes += text.len() + (width - row.cells.len()) * size_of::<String>() / 4;
        if bytes > MOST_TEXT_BYTES {
            return Err(too_much_text());
        }
        row.cells.resize(width, String::new());
        row.cells[position] = text;
        row.is_struck_through |=
            style.and_then(|style| style.font.as_ref()).is_some_and(|font| font.has_strikethrough());
    }
    Ok(rows)
}

/// A cell that is merged downward is seen in each of its rows, and is stored only in the first.
fn fill_merged(rows: &mut [Row], merged: &[Dimensions]) -> Result<(), String> {
    let mut bytes = 0;
    for Dimensions { start: (top, column), end: (bottom, _) } in merged {
        let Ok(first) = rows.binary_search_by_key(&(u64::from(*top) + 1), |row| row.line) else { continue };
        let (position, text) = (*column as usize, rows[first].cell(*column as usize).to_owned());
        for row in rows[first + 1..].iter_mut().take_while(|row| row.line <= u64::from(*bottom) + 1 && !text.is_empty())
        {
            bytes += text.len() + size_of::<String>();
            if bytes > MOST_TEXT_BYTES {
                return Err(too_much_text());
            }
            row.cells.resize(row.cells.len().max(position + 1), String::new());
            row.cells[position].clone_from(&text);
        }
    }
    Ok(())
}

/// The visible sheets that have a heading for people, or if none has, those that have anything.
fn candidates(workbook: &mut Workbook, all: &[String]) -> Result<Vec<String>, String> {
    let (mut headed, mut filled) = (Vec::new(), Vec::new());
    for sheet in all {
        let rows = rows_of(workbook, sheet, HEAD_ROWS)?;
        let names_people = |cell: &String| vocabulary::identifier_of(cell).is_some() || super::is_email(cell);
        headed.extend(rows.iter().flat_map(|row| &row.cells).any(names_people).then(|| sheet.clone()));
        filled.extend((!rows.is_empty()).then(|| sheet.clone()));
    }
    Ok(if headed.is_empty() { filled } else { headed })
}

pub(super) fn read(bytes: &[u8], chosen: Option<&str>, most_unzipped: u64) -> Result<Table, String> {
    check_size(bytes, most_unzipped)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let sheets = workbook.sheets_metadata().iter();
    let sheets = sheets.filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
    let all = Vec::from_iter(sheets.map(|sheet| sheet.name.clone()));
    let sheets = candidates(&mut workbook, &all)?;
    let sheet = match (chosen, sheets.as_slice()) {
        (Some(chosen), _) => all
            .iter()
            .find(|sheet| sheet.to_lowercase() == chosen.to_lowercase())
            .ok_or_else(|| format!("it has no sheet named {chosen}; its sheets are: {}", all.join(", ")))?,
        (None, [only]) => only,
        (None, _) => return Ok(Table { sheets, ..Table::default() }),
    };
    let mut rows = rows_of(&mut workbook, sheet, MOST_ROWS + 2)?;
    if rows.len() > MOST_ROWS + 1 {
        return Err(too_many_rows());
    }
    fill_merged(&mut rows, &workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?)?;
    let notes = Vec::from_iter((all.len() > 1).then(|| format!("Only the sheet {sheet} was read.")));
    Ok(Table { title: Some(sheet.clone()), sheets: if rows.is_empty() { vec![] } else { sheets }, rows, notes })
}
