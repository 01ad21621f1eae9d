//! The binary as a process of its own, with its store in a file.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use tokio::time::sleep;

use super::load::{Http, PURPOSE};
use crate::{
    engine::{
        Engine, Settings,
        keys::Root,
        store::{
            Store,
            embedded::{Embedded, config_for},
            outside::Folder,
        },
    },
    model::time::Clock,
};

pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Process {
    pub fn start(data: &Path, arguments: &[&str]) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.env_clear().args(arguments).env("EFFACE_DATA_DIR", data);
        Ok(Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?))
    }

    pub fn serving(data: &Path, flags: &[&str]) -> anyhow::Result<(Self, Http)> {
        let mut process = Self::start(data, &[&["dev", "--listen", "127.0.0.1:0"], flags].concat())?;
        let lines = BufReader::new(process.0.stdout.take().context("no output")?).lines().map_while(Result::ok);
        let url =
            lines.into_iter().find_map(|line| Some(line.split_once("EFFACE_URL=")?.1.split(' ').next()?.to_owned()));
        let http = Http::new(
            &url.context("`efface dev` did not start")?,
            std::fs::read_to_string(data.join("api-key"))?.trim(),
        )?;
        Ok((process, http))
    }

    pub fn peak_mb(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kilobytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(kilobytes / 1024.0)
    }

    /// For a command that ends by itself, and has to succeed.
    pub async fn peak_mb_until_its_end(mut self) -> anyhow::Result<f64> {
        let mut peak = 0.0;
        loop {
            peak = self.peak_mb().unwrap_or(peak);
            if let Some(status) = self.0.try_wait()? {
                anyhow::ensure!(status.success(), "the command that was measured failed");
                return Ok(peak);
            }
            sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn report(&self, work: &str) -> anyhow::Result<()> {
        println!("| {work} | {:.0} |", self.peak_mb().context("memory is measured on Linux only")?);
        Ok(())
    }
}

/// On the store that a process has left behind.
pub async fn engine_on(data: &Path) -> anyhow::Result<Engine> {
    let (clock, files) = (Clock::system(), Arc::new(Folder(data.join("receipts"))));
    let store = Store::new(config_for(Embedded::on_file(&data.join("store.db"), clock.clone())?), "efface_", &clock);
    let roots = Root::parse_file(&std::fs::read_to_string(data.join("root-key"))?).map_err(anyhow::Error::msg)?;
    let keys = store.open(&roots, false).await?;
    Ok(Engine::new(store, keys, clock, Settings::new(files.clone(), files)))
}

pub fn folder() -> anyhow::Result<tempfile::TempDir> {
    let data = tempfile::tempdir()?;
    let policy = serde_json::json!({
        "apiVersion": crate::doors::operator::resources::API_VERSION, "kind": "RetentionPolicy",
        "metadata": { "name": "bench" }, "spec": { "purpose": PURPOSE, "retentionDays": 30 },
    });
    crate::engine::store::outside::write_file(
        &data.path().join("manifests/bench.json"),
        policy.to_string().as_bytes(),
    )?;
    Ok(data)
}
