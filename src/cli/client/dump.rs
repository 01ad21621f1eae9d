//! `efface dump`: every subject and live record of a scope, in the form that `efface import` reads.

use std::{io::Write, path::PathBuf, time::Duration};

use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::http::{Api, Connection, code_of};
use crate::{
    cli::{
        Passed,
        terminal::{Draft, spinner},
    },
    model::{
        count,
        error::{Code, to_json},
        page::Listing,
        person::{
            identifier::Identifier,
            names::{SubjectRef, is_a_dot_segment},
        },
    },
};

const SUBJECTS_AT_ONCE: usize = 16;
const ATTEMPTS: u32 = 8;

#[derive(Args)]
pub struct Dump {
    /// Where to save it. The file appears only once it is whole [default: standard output]
    #[arg(long, short, env = "EFFACE_FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Listed {
    subject_id: String,
    subject_ref: SubjectRef,
}

#[derive(Serialize, Deserialize)]
struct Names {
    subject_id: String,
    residency: String,
    identifiers: Vec<Identifier>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    subject_id: String,
    record_key: String,
    purpose: String,
    value: Box<RawValue>,
    created_at: i64,
    updated_at: i64,
}

async fn get<T: DeserializeOwned>(api: &Api, path: &[&str], cursor: Option<&str>) -> anyhow::Result<T> {
    let mut failures = 0;
    loop {
        let request = api.request(Method::GET, path).query(&[("limit", Some("1000")), ("cursor", cursor)]);
        match api.json(request).await {
            Err(error) if code_of(&error) == Some(Code::Unavailable) && failures + 1 < ATTEMPTS => failures += 1,
            answer => return answer,
        }
        tokio::time::sleep(Duration::from_millis(100 << failures)).await;
    }
}

/// A subject's names, and the first page of their records.
async fn start_of(api: &Api, id: &str) -> anyhow::Result<(Names, Listing<Record>)> {
    if is_a_dot_segment(id) {
        return Err(Code::ValidationFailed.because("no URL can hold the id").into());
    }
    // In this order, an erasure that comes between the two is noticed.
    Ok((get(api, &["subjects", id], None).await?, get(api, &["subjects", id, "records"], None).await?))
}

struct Output {
    draft: Option<Draft>,
    subjects: u64,
    records: u64,
}

impl Output {
    fn write(&mut self, lines: &[impl Serialize]) -> anyhow::Result<()> {
        // A value keeps the line breaks that it was written with, and they are only ever between its parts.
        let text = String::from_iter(lines.iter().map(|line| to_json(line).replace(['\r', '\n'], " ") + "\n"));
        match &mut self.draft {
            Some(draft) => draft.write(text.as_bytes()),
            None => Ok(std::io::stdout().write_all(text.as_bytes())?),
        }
    }

    async fn subject(&mut self, api: &Api, names: Names, mut page: Listing<Record>) -> anyhow::Result<()> {
        self.write(&[&names])?;
        self.subjects += 1;
        loop {
            self.write(&page.items)?;
            self.records += page.items.len() as u64;
            let Some(cursor) = page.next_cursor else { return Ok(()) };
            page = get(api, &["subjects", &names.subject_id, "records"], Some(&cursor)).await?;
        }
    }
}

impl Dump {
    pub async fn run(self) -> Passed {
        let (api, progress) = (&self.connection.open()?, spinner());
        let mut output = Output {
            draft: self.file.as_deref().filter(|file| *file != "-").map(Draft::of).transpose()?,
            subjects: 0,
            records: 0,
        };
        let (mut cursor, mut left_out) = (None, 0);
        loop {
            let page: Listing<Listed> = get(api, &["subjects"], cursor.as_deref()).await?;
            let read = async |listed: Listed| anyhow::Ok((start_of(api, &listed.subject_id).await, listed.subject_ref));
            let mut subjects = stream::iter(page.items).map(read).buffered(SUBJECTS_AT_ONCE);
            while let Some((start, subject_ref)) = subjects.try_next().await? {
                match start.map_err(|error| (code_of(&error), error)) {
                    Ok((names, records)) => output.subject(api, names, records).await?,
                    // They have been erased since they were listed.
                    Err((Some(Code::SubjectNotFound | Code::ReadSuppressedTombstone), _)) => {}
                    Err((Some(code @ (Code::SubjectBlocked | Code::ValidationFailed)), _)) => {
                        left_out += 1;
                        let why = if code == Code::SubjectBlocked {
                            "is restricted"
                        } else {
                            "has an id that no URL can hold"
                        };
                        let how = format!("efface export --type subject_ref {subject_ref}");
                        progress.suspend(|| eprintln!("A subject {why}, and is left out. `{how}` gives their data."));
                    }
                    Err((_, error)) => return Err(error),
                }
                progress.set_message(count(output.records, "record"));
            }
            cursor = page.next_cursor;
            if cursor.is_none() {
                break;
            }
        }
        output.draft.map(Draft::keep).transpose()?;
        drop(progress);
        eprintln!("Wrote {} of {}.", count(output.records, "live record"), count(output.subjects, "subject"));
        Ok(left_out == 0)
    }
}
