//! The peak resident memory of the binary as a process of its own. Its store is a file, whose cache counts too.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde_json::Value;
use tokio::time::sleep;

use super::{
    Bench,
    load::{Action, PURPOSE, Subject, Workload, drive, subject_id, value},
    operations::create_all,
    process::{Process, folder},
    table,
};

pub async fn run(bench: &Bench, time: Duration) -> anyhow::Result<()> {
    table("Peak resident memory", "Work | MB");
    let (data, subjects) = (folder()?, bench.sized(10_000));
    let (process, http) = Process::serving(data.path(), &[])?;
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
    let (process, http) = Process::serving(data.path(), &[])?;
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

    let (process, http) = Process::serving(data.path(), &[])?;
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
        let (process, http) = Process::serving(data.path(), &[])?;
        create_all(&http, 100).await?;
        let reads = stream::iter(made..events / 2).map(|n| http.act(Action::Get, n / 500 % 100));
        reads.buffer_unordered(64).try_collect::<()>().await?;
        made = events / 2;
        drop(process);
        let peak = Process::start(data.path(), &["audit", "verify"])?.peak_mb_until_its_end().await?;
        println!("| `audit verify` of {events} events | {peak:.0} |");
    }
    Ok(())
}
