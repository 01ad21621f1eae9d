//! The peak resident memory of the binary as a process of its own. Its store is a file, whose cache counts too.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde_json::Value;
use tokio::time::sleep;

use super::{
    Bench,
    load::{Action, Http, PURPOSE, Subject, Workload, drive, subject_id, value},
    operations::create_all,
    table,
};

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Process {
    fn start(data: &Path, arguments: &[&str]) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.env_clear().args(arguments).arg("--data-dir").arg(data);
        Ok(Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?))
    }

    fn serving(data: &Path) -> anyhow::Result<(Self, Http)> {
        let mut process = Self::start(data, &["dev", "--listen", "127.0.0.1:0"])?;
        let lines = BufReader::new(process.0.stdout.take().context("no output")?).lines().map_while(Result::ok);
        let url =
            lines.into_iter().find_map(|line| Some(line.split_once("EFFACE_URL=")?.1.split(' ').next()?.to_owned()));
        let http = Http::new(
            &url.context("`efface dev` did not start")?,
            std::fs::read_to_string(data.join("api-key"))?.trim(),
        )?;
        Ok((process, http))
    }

    fn peak_mb(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kilobytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(kilobytes / 1024.0)
    }

    fn report(&self, work: &str) -> anyhow::Result<()> {
        println!("| {work} | {:.0} |", self.peak_mb().context("memory is measured on Linux only")?);
        Ok(())
    }
}

fn folder() -> anyhow::Result<tempfile::TempDir> {
    let data = tempfile::tempdir()?;
    let policy = serde_json::json!({
        "apiVersion": crate::operator::resources::API_VERSION, "kind": "RetentionPolicy",
        "metadata": { "name": "bench" }, "spec": { "purpose": PURPOSE, "retentionDays": 30 },
    });
    crate::store::outside::write_file(&data.path().join("manifests/bench.json"), policy.to_string().as_bytes())?;
    Ok(data)
}

pub async fn run(bench: &Bench, time: Duration) -> anyhow::Result<()> {
    table("Peak resident memory", "Work | MB");
    let (data, subjects) = (folder()?, bench.sized(10_000));
    let (process, http) = Process::serving(data.path())?;
    sleep(time).await;
    process.report("idle")?;
    create_all(&http, subjects).await?;
    for workload in [Workload::reading(50, 1, false)].into_iter().chain(Workload::all(subjects)) {
        drive(Arc::new(http.clone()), &workload, 64, time / 2).await;
    }
    process.report("every workload, with 64 clients")?;
    drop(process);
    for records in [bench.sized(10_000), bench.sized(100_000)] {
        bulk(records).await?;
    }
    verifying([bench.sized(100_000), bench.sized(1_000_000)]).await
}

async fn bulk(records: usize) -> anyhow::Result<()> {
    let (data, path) = (folder()?, format!("/subjects/{}", subject_id(0)));
    let (process, http) = Process::serving(data.path())?;
    http.create(0).await?;
    let put = async |n| {
        http.drain(
            Method::PUT,
            &format!("{path}/records/record-{n}"),
            format!(r#"{{"purpose":"{PURPOSE}","value":{}}}"#, value()),
        )
        .await
    };
    stream::iter(0..records).map(put).buffer_unordered(64).try_collect::<()>().await?;
    drop(process);

    let (process, http) = Process::serving(data.path())?;
    http.drain(Method::GET, &format!("{path}/export?format=zip"), String::new()).await?;
    process.report(&format!("export of {records} records"))?;
    let reply: Value =
        http.call(Method::DELETE, &format!("{path}?mode=HardDelete"), String::new()).await?.json().await?;
    let request = format!("/data-requests/{}", reply["data_request_id"].as_str().unwrap_or_default());
    while http.call(Method::GET, &request, String::new()).await?.json::<Value>().await?["phase"] != "Completed" {
        sleep(Duration::from_millis(500)).await;
    }
    process.report(&format!("that, and then HardDelete of {records} records"))
}

/// Each read leaves two events.
async fn verifying(sizes: [usize; 2]) -> anyhow::Result<()> {
    let (data, mut made) = (folder()?, 0);
    for events in sizes {
        let (process, http) = Process::serving(data.path())?;
        create_all(&http, 100).await?;
        let reads = stream::iter(made..events / 2).map(|n| http.act(Action::Get, n / 500 % 100));
        reads.buffer_unordered(64).try_collect::<()>().await?;
        made = events / 2;
        drop(process);
        let (mut verify, mut peak) = (Process::start(data.path(), &["audit", "verify"])?, 0.0);
        let status = loop {
            peak = verify.peak_mb().unwrap_or(peak);
            if let Some(status) = verify.0.try_wait()? {
                break status;
            }
            sleep(Duration::from_millis(5)).await;
        };
        anyhow::ensure!(status.success(), "verification failed");
        println!("| `audit verify` of {events} events | {peak:.0} |");
    }
    Ok(())
}
