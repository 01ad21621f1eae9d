//! The connection to DynamoDB: timeouts, what an error means, the retry budget, and the store's own clock.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use aws_sdk_dynamodb::{
    Client,
    config::{
        self, ConfigBag, Intercept, RuntimeComponents, interceptors::BeforeDeserializationInterceptorContextRef,
        retry::RetryConfig, timeout::TimeoutConfig,
    },
    error::{BoxError, ProvideErrorMetadata, SdkError},
    types::ConsumedCapacity,
};
use tokio::time::Instant;

use super::{embedded::Embedded, schema::BackupWindow};
use crate::{
    engine::metrics::Metrics,
    model::{
        error::{Error, Result, chain},
        time::{Clock, Millis, SECOND},
    },
};

/// How far a replica's clock may be from the store's. Past it, the replica commits nothing.
const CLOCK_TOLERANCE: Millis = 30 * SECOND;
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const READ_ATTEMPTS: u32 = 8;
/// A retry spends two tokens and a success earns one, so an outage is not met with eight times the traffic.
const RETRY_TOKENS: i64 = 200;
/// For this long after any call was throttled, each segment of a scan rests before its next page.
const THROTTLING_LASTS: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Table {
    Subjects,
    Policies,
    Records,
    Audit,
    Control,
}

impl Table {
    pub const ALL: [Self; 5] = [Self::Subjects, Self::Policies, Self::Records, Self::Audit, Self::Control];

    pub fn name(self) -> &'static str {
        match self {
            Self::Subjects => "subjects",
            Self::Policies => "policies",
            Self::Records => "records",
            Self::Audit => "audit_events",
            Self::Control => "control",
        }
    }

    /// The partition key, and then any sort key.
    pub fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Subjects => &["subject_id"],
            Self::Policies => &["scope", "purpose"],
            Self::Records => &["subject_id", "record_key"],
            Self::Audit => &["subject_id", "seq"],
            Self::Control => &["pk", "sk"],
        }
    }
}

/// For any AWS client. By default the SDK has no operation timeout at all.
pub fn timeouts(call: Duration) -> TimeoutConfig {
    TimeoutConfig::builder().connect_timeout(Duration::from_secs(2)).read_timeout(call).operation_timeout(call).build()
}

/// Exponential, with full jitter.
#[derive(Default)]
pub struct Backoff {
    pub attempts: u32,
}

impl Backoff {
    pub async fn wait(&mut self) {
        let ceiling = (8u64 << self.attempts.min(6)).min(400);
        self.attempts += 1;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1..=ceiling))).await;
    }
}

#[derive(Debug)]
struct WatchDate {
    clock: Clock,
    skew: Arc<AtomicI64>,
}

impl Intercept for WatchDate {
    fn name(&self) -> &'static str {
        "WatchDate"
    }

    fn read_after_transmit(
        &self,
        context: &BeforeDeserializationInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let date = context.response().headers().get("date").and_then(|date| date.get(..29));
        if let Some(date) = date.and_then(|date| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date).ok()) {
            self.skew.store(self.clock.now() - date.as_millisecond(), Relaxed);
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Store {
    pub(super) client: Client,
    prefix: String,
    skew: Arc<AtomicI64>,
    retry_tokens: Arc<AtomicI64>,
    throttled_at: Arc<Mutex<Option<Instant>>>,
    pub(super) embedded: Option<Embedded>,
    pub(super) backup_window: Arc<tokio::sync::Mutex<Option<BackupWindow>>>,
    pub metrics: Arc<Metrics>,
}

impl Store {
    pub fn new(config: config::Builder, prefix: &str, clock: &Clock) -> Self {
        let skew = Arc::new(AtomicI64::new(0));
        let config = config
            .retry_config(RetryConfig::disabled())
            .timeout_config(timeouts(CALL_TIMEOUT))
            .interceptor(WatchDate { clock: clock.clone(), skew: skew.clone() });
        Self {
            client: Client::from_conf(config.build()),
            prefix: prefix.into(),
            skew,
            retry_tokens: Arc::new(AtomicI64::new(RETRY_TOKENS)),
            throttled_at: Arc::default(),
            embedded: None,
            backup_window: Arc::default(),
            metrics: Arc::default(),
        }
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn is_embedded(&self) -> bool {
        self.embedded.is_some()
    }

    pub fn table(&self, table: Table) -> String {
        format!("{}{}", self.prefix, table.name())
    }

    /// Fails if this replica's clock was far from the `Date` of the store's last reply.
    pub fn check_clock(&self) -> Result<()> {
        match self.skew.load(Relaxed) {
            skew if skew.abs() <= CLOCK_TOLERANCE => Ok(()),
            skew => Err(Error::unavailable(format!("this replica's clock is {} s off the store's", skew / SECOND))),
        }
    }

    /// Takes from the retry budget, if there is any left.
    pub fn may_retry(&self) -> bool {
        self.retry_tokens.fetch_update(Relaxed, Relaxed, |tokens| (tokens >= 2).then_some(tokens - 2)).is_ok()
    }

    pub(super) fn note_throttling(&self) {
        *self.throttled_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    /// For work that can wait. It rests if the store has throttled any of this replica's calls lately.
    pub async fn give_way(&self) {
        let throttled_at = *self.throttled_at.lock().unwrap_or_else(PoisonError::into_inner);
        if throttled_at.is_some_and(|at| at.elapsed() < THROTTLING_LASTS) {
            tokio::time::sleep(THROTTLING_LASTS.mul_f32(0.5 + fastrand::f32())).await;
        }
    }

    pub(super) fn failure<E: ProvideErrorMetadata>(&self, error: &SdkError<E>) -> Failure {
        if error.code().is_some_and(|code| THROTTLED.contains(&code)) {
            self.note_throttling();
        }
        Failure::of(error)
    }

    /// Makes the embedded store's files forget what has been deleted. DynamoDB has no such step.
    pub async fn scrub(&self) -> Result<()> {
        match &self.embedded {
            Some(embedded) => embedded.scrub().await,
            None => Ok(()),
        }
    }

    pub(super) async fn once<T, E>(
        &self,
        name: &'static str,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let started = Instant::now();
        // The SDK's futures are tens of kilobytes, and would otherwise be part of every future above this one.
        let result = Box::pin(call).await;
        self.metrics.store_call(name, result.is_ok(), started.elapsed());
        if result.is_ok() {
            let _ = self
                .retry_tokens
                .fetch_update(Relaxed, Relaxed, |tokens| (tokens < RETRY_TOKENS).then_some(tokens + 1));
        }
        result
    }

    /// For calls that are harmless to repeat.
    pub(super) async fn retrying<T, E, F>(&self, name: &'static str, call: impl Fn() -> F) -> Result<T>
    where
        E: ProvideErrorMetadata + std::error::Error + 'static,
        F: Future<Output = Result<T, SdkError<E>>>,
    {
        let (mut backoff, started) = (Backoff::default(), Instant::now());
        loop {
            let error = match self.once(name, Box::pin(call())).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let time_left = backoff.attempts + 1 < READ_ATTEMPTS && started.elapsed() < 2 * CALL_TIMEOUT;
            if self.failure(&error) == Failure::Refused || !time_left || !self.may_retry() {
                return Err(describe(name, &error));
            }
            backoff.wait().await;
        }
    }

    pub(super) fn consumed<'a>(&self, write: bool, capacity: impl IntoIterator<Item = &'a ConsumedCapacity>) {
        self.metrics.capacity(write, capacity.into_iter().filter_map(|capacity| capacity.capacity_units).sum());
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    /// Not applied; the same call may work in a moment.
    Busy,
    /// It may or may not have been applied.
    Unknown,
    /// Not applied, and it won't be until someone mends the cause.
    Refused,
}

const THROTTLED: [&str; 3] = ["ThrottlingException", "ProvisionedThroughputExceededException", "RequestLimitExceeded"];

impl Failure {
    fn of<E: ProvideErrorMetadata>(error: &SdkError<E>) -> Self {
        let SdkError::ServiceError(service) = error else { return Self::Unknown };
        match error.code().unwrap_or_default() {
            code if THROTTLED.contains(&code) => Self::Busy,
            "LimitExceededException" | "TransactionConflictException" | "TransactionCanceledException" => Self::Busy,
            "TransactionInProgressException" => Self::Unknown,
            _ if service.raw().status().is_client_error() => Self::Refused,
            _ => Self::Unknown,
        }
    }
}

/// Uses `Display` alone, because an SDK error's `Debug` can print the item.
pub(super) fn describe<E: ProvideErrorMetadata + std::error::Error + 'static>(
    name: &str,
    error: &SdkError<E>,
) -> Error {
    match error.code() {
        // Its message can quote what was sent.
        Some("ValidationException") => Error::internal(format!("DynamoDB {name}: ValidationException")),
        Some(code) => {
            Error::store_unavailable(format!("DynamoDB {name}: {code}: {}", error.message().unwrap_or_default()))
        }
        None => Error::store_unavailable(format!("DynamoDB {name}: {}", chain(error))),
    }
}
