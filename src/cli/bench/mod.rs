//! `efface bench`: the real HTTP API on the embedded store, beside two references on the same store.

mod bulk;
mod import;
mod lab;
mod load;
mod memory;
mod operations;
mod process;
mod reference;
mod register;
mod retention;
mod scans;

use std::{path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Round trips and capacity units of each operation
    Cost,
    /// One client, with the delay
    Latency,
    /// 64 clients, with no delay
    Throughput,
    /// One subject, on one replica and on three
    Hot,
    /// Erasing, exporting and sweeping, at two sizes
    Bulk,
    /// The binary as a process of its own
    Memory,
    /// The register's pages and the auditor's bundle, at two sizes
    Register,
    /// A pass over the idle subjects, at two sizes
    Idle,
    /// `efface import`, at two sizes, with the delay
    Import,
    /// A policy edit and a whole verification with one segment and with 16, and verifying new commits at two sizes
    Scans,
}

#[derive(Args)]
pub struct Bench {
    /// The parts to run [default: all]
    #[arg(long, env = "EFFACE_BENCH_PARTS", value_delimiter = ',')]
    parts: Vec<Part>,
    /// Milliseconds added to each store call, in the parts that have a delay
    #[arg(long, env = "EFFACE_BENCH_DELAY_MS", default_value = "5", value_name = "NUMBER")]
    delay_ms: u64,
    /// How long each workload runs. Throughput and one subject's p99 are noisier, and get three times as long
    #[arg(long, env = "EFFACE_BENCH_SECONDS", default_value = "8", value_name = "NUMBER")]
    seconds: f32,
    /// Divides every size, for a quick look
    #[arg(long, env = "EFFACE_BENCH_SHRINK", default_value = "1", value_name = "NUMBER", value_parser = clap::value_parser!(u32).range(1..=1000))]
    shrink: u32,
    /// Run the workloads against this installation instead. They leave subjects named bench-N in the token's scope
    #[arg(long, env = "EFFACE_BENCH_URL", value_name = "URL", requires = "token")]
    url: Option<String>,
    /// A credential with read, write and audit, in a scope with a policy for the purpose BENCH
    #[arg(long, env = "EFFACE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Adds 100,000 copies of the one erasure in this data folder, for the part of `scripts/bench` that has databases
    #[arg(long, env = "EFFACE_BENCH_STOCK_ERASED", value_name = "DIR", hide = true)]
    stock_erased: Option<PathBuf>,
}

impl Bench {
    fn sized(&self, full: usize) -> usize {
        (full / self.shrink as usize).max(1)
    }

    fn delay(&self) -> Duration {
        Duration::from_millis(self.delay_ms)
    }

    pub async fn run(self) -> anyhow::Result<()> {
        let time = Duration::try_from_secs_f32(self.seconds)?;
        if let Some((url, token)) = self.url.as_ref().zip(self.token.as_ref()) {
            return operations::remote(&self, time, load::Http::new(url, token)?).await;
        }
        if let Some(data) = &self.stock_erased {
            return retention::stock_erased(data, self.sized(100_000)).await;
        }
        let wanted = |part| self.parts.is_empty() || self.parts.contains(&part);
        if [Part::Cost, Part::Latency, Part::Throughput, Part::Hot].into_iter().any(wanted) {
            let lab = operations::Stocked::new(self.sized(10_000)).await?;
            if wanted(Part::Cost) {
                lab.cost().await?;
            }
            if wanted(Part::Latency) {
                lab.compare(1, self.delay(), time).await?;
            }
            if wanted(Part::Throughput) {
                lab.compare(64, Duration::ZERO, time.saturating_mul(3)).await?;
            }
            if wanted(Part::Hot) {
                lab.hot(self.delay(), time.saturating_mul(3)).await?;
            }
        }
        if wanted(Part::Bulk) {
            bulk::run(&self).await?;
        }
        if wanted(Part::Memory) {
            memory::run(&self, time).await?;
        }
        if wanted(Part::Register) {
            register::run(&self).await?;
        }
        if wanted(Part::Idle) {
            retention::idle_pass(&self).await?;
        }
        if wanted(Part::Import) {
            import::run(&self).await?;
        }
        if wanted(Part::Scans) {
            scans::run(&self).await?;
        }
        Ok(())
    }
}

/// Starts a Markdown table.
fn table(title: &str, columns: &str) {
    println!("\n### {title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}
