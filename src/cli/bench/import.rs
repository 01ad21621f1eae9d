//! `efface import` and the server, each as a process of its own.

use std::{
    fs::File,
    io::{BufWriter, Write},
    time::Instant,
};

use anyhow::{Context, ensure};
use reqwest::Method;
use serde_json::Value;

use super::{
    Bench,
    load::{PURPOSE, subject_id, value},
    process::{Process, folder},
    table,
};

const RECORDS_OF_A_SUBJECT: usize = 10;

pub async fn run(bench: &Bench) -> anyhow::Result<()> {
    table(
        &format!("Import, with ten records and an email address for each subject. Delay: {:?}", bench.delay()),
        "Records | Records/s | µs a record | Server's peak MB | Command's peak MB",
    );
    for subjects in [bench.sized(10_000), bench.sized(100_000)] {
        let (data, records) = (folder()?, subjects * RECORDS_OF_A_SUBJECT);
        let path = data.path().join("records.jsonl");
        let mut file = BufWriter::new(File::create(&path)?);
        for n in 0..records {
            let (id, key, value) = (subject_id(n / RECORDS_OF_A_SUBJECT), n % RECORDS_OF_A_SUBJECT, value());
            writeln!(
                file,
                r#"{{"subject_id":"{id}","identifiers":{{"email":"{id}@example.com"}},"record_key":"record-{key}","purpose":"{PURPOSE}","value":{value},"updated_at":"2026-01-31T09:00:00Z"}}"#
            )?;
        }
        file.flush()?;

        let (server, http) = Process::serving(data.path(), &["--embedded-delay-ms", &bench.delay_ms.to_string()])?;
        let (started, path) = (Instant::now(), path.to_string_lossy());
        let command = Process::start(data.path(), &["import", &path, "--url", &http.url, "--token", &http.token])?;
        let command_mb = command.peak_mb_until_its_end().await?;
        let rate = records as f64 / started.elapsed().as_secs_f64();
        let server_mb = server.peak_mb().context("memory is measured on Linux only")?;
        let last = format!("/subjects/{}/records", subject_id(subjects - 1));
        let last: Value = http.call(Method::GET, &last, String::new()).await?.json().await?;
        ensure!(last["items"].as_array().map(Vec::len) == Some(RECORDS_OF_A_SUBJECT), "the last subject is not whole");
        println!("| {records} | {rate:.0} | {:.0} | {server_mb:.0} | {command_mb:.0} |", 1e6 / rate);
    }
    Ok(())
}
