//! Workloads, and the clients that run them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use reqwest::Method;

pub const PURPOSE: &str = "BENCH";

/// 200 bytes of JSON.
pub fn value() -> String {
    format!("\"{}\"", "v".repeat(198))
}

pub fn subject_id(n: usize) -> String {
    format!("bench-{n}")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Get,
    Put,
    Delete,
    List,
    Trail,
}

#[async_trait]
pub trait Subject: Send + Sync {
    async fn act(&self, action: Action, subject: usize) -> anyhow::Result<()>;
}

#[derive(Clone)]
pub struct Http {
    client: reqwest::Client,
    pub url: String,
    pub token: String,
}

impl Http {
    pub fn new(url: &str, token: &str) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder().read_timeout(Duration::from_secs(60)).build()?;
        Ok(Self { client, url: url.trim_end_matches('/').into(), token: token.into() })
    }

    /// A record that a workload has deleted is an answer like any other.
    pub async fn call(&self, method: Method, path: &str, body: String) -> anyhow::Result<reqwest::Response> {
        let reply = self
            .client
            .request(method, format!("{}{path}", self.url))
            .bearer_auth(&self.token)
            .body(body)
            .send()
            .await?;
        let status = reply.status();
        let answered = status.is_success() || path.contains("/records/") && matches!(status.as_u16(), 404 | 410);
        anyhow::ensure!(answered, "{status}: {}", reply.text().await?);
        Ok(reply)
    }

    /// Reads a reply to its end without keeping it.
    pub async fn drain(&self, method: Method, path: &str, body: String) -> anyhow::Result<()> {
        let mut reply = self.call(method, path, body).await?;
        while reply.chunk().await?.is_some() {}
        Ok(())
    }

    pub async fn create(&self, subject: usize) -> anyhow::Result<()> {
        self.drain(Method::POST, "/subjects", format!(r#"{{"subject_id":"{}"}}"#, subject_id(subject))).await?;
        self.act(Action::Put, subject).await
    }
}

#[async_trait]
impl Subject for Http {
    async fn act(&self, action: Action, subject: usize) -> anyhow::Result<()> {
        let (method, path, body) = match action {
            Action::Get => (Method::GET, "records/record-0", String::new()),
            Action::Put => {
                (Method::PUT, "records/record-0", format!(r#"{{"purpose":"{PURPOSE}","value":{}}}"#, value()))
            }
            Action::Delete => (Method::DELETE, "records/record-0", String::new()),
            Action::List => (Method::GET, "records", String::new()),
            Action::Trail => (Method::GET, "audit-events", String::new()),
        };
        self.drain(method, &format!("/subjects/{}/{path}", subject_id(subject)), body).await
    }
}

#[derive(Clone)]
pub struct Workload {
    pub name: String,
    /// Each is as likely as any other.
    actions: Vec<Action>,
    /// The running total of each subject's weight.
    weights: Arc<Vec<f64>>,
}

impl Workload {
    /// Zipfian is with YCSB's exponent, 0.99.
    fn new(name: &str, actions: Vec<Action>, subjects: usize, zipfian: bool) -> Self {
        let totals = (1..=subjects).scan(0.0, |total, rank| {
            *total += if zipfian { (rank as f64).powf(-0.99) } else { 1.0 };
            Some(*total)
        });
        Self {
            name: format!("{name}, {}", if zipfian { "zipfian" } else { "uniform" }),
            actions,
            weights: Arc::new(totals.collect()),
        }
    }

    pub fn reading(percent: usize, subjects: usize, zipfian: bool) -> Self {
        let actions = (0..100).map(|n| if n < percent { Action::Get } else { Action::Put });
        Self::new(&format!("{percent}% reads"), actions.collect(), subjects, zipfian)
    }

    /// The rights mix comes last, because it leaves records deleted.
    pub fn all(subjects: usize) -> Vec<Self> {
        let plain = [100, 95, 50]
            .into_iter()
            .flat_map(|percent| [false, true].map(|zipfian| Self::reading(percent, subjects, zipfian)));
        let rights = vec![Action::Get, Action::Put, Action::Delete, Action::List, Action::Trail];
        plain.chain([Self::new("rights mix", rights, subjects, true)]).collect()
    }

    fn next(&self, random: &mut fastrand::Rng) -> (Action, usize) {
        let point = random.f64() * self.weights[self.weights.len() - 1];
        (self.actions[random.usize(..self.actions.len())], self.weights.partition_point(|total| *total < point))
    }
}

#[derive(Default)]
pub struct Measured {
    /// Sorted.
    latencies: Vec<Duration>,
    pub took: Duration,
    pub errors: usize,
}

impl Measured {
    pub fn add(&mut self, other: Self) {
        self.latencies.extend(other.latencies);
        self.latencies.sort();
        (self.took, self.errors) = (self.took + other.took, self.errors + other.errors);
    }

    pub fn rate(&self) -> f64 {
        self.operations() / self.took.as_secs_f64()
    }

    pub fn operations(&self) -> f64 {
        self.latencies.len() as f64
    }

    pub fn millis(&self, percentile: usize) -> f64 {
        self.latencies.get(self.latencies.len() * percentile / 100).map_or(f64::NAN, |took| took.as_secs_f64() * 1000.0)
    }
}

/// Each client sends its next operation when the last is answered.
pub async fn drive(subject: Arc<dyn Subject>, workload: &Workload, clients: u64, time: Duration) -> Measured {
    let started = Instant::now();
    let client = |_| {
        let (subject, workload) = (subject.clone(), workload.clone());
        async move {
            let (mut random, mut outcomes) = (fastrand::Rng::new(), Vec::new());
            while started.elapsed() < time {
                let ((action, n), sent) = (workload.next(&mut random), Instant::now());
                outcomes.push(subject.act(action, n).await.ok().map(|()| sent.elapsed()));
            }
            outcomes
        }
    };
    let outcomes = (0..clients).map(client).collect::<tokio::task::JoinSet<_>>().join_all().await.concat();
    let mut latencies: Vec<_> = outcomes.iter().flatten().copied().collect();
    latencies.sort();
    Measured { took: started.elapsed(), errors: outcomes.len() - latencies.len(), latencies }
}
