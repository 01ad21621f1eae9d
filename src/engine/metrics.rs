//! Prometheus metrics. No label ever names a subject or a record.

use std::{sync::atomic::AtomicU64, time::Duration};

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

type Labels<const N: usize> = [(&'static str, String); N];
type Timings<const N: usize> = Family<Labels<N>, Histogram, fn() -> Histogram>;

pub struct Metrics {
    registry: Registry,
    http: Timings<3>,
    store: Timings<2>,
    capacity: Family<Labels<1>, Counter<f64, AtomicU64>>,
    access: Family<Labels<2>, Counter>,
    requests: Family<Labels<1>, Gauge>,
    paused: Family<Labels<1>, Gauge>,
    strays: Family<Labels<1>, Gauge>,
    people_back: Family<Labels<1>, Gauge>,
    braked: Family<Labels<1>, Gauge>,
    failing: Family<Labels<1>, Gauge>,
    scanned: Family<Labels<1>, Counter>,
    scan_progress: Family<Labels<1>, Gauge<f64, AtomicU64>>,
    pub store_calls: Counter,
    pub candidates_scanned: Counter,
    pub purged: Counter,
    pub purge_failed: Counter,
    pub idle_subjects: Counter,
    pub rows_expired: Counter,
    pub purge_latency: Histogram,
    pub oldest_overdue_purge: Gauge,
    pub last_sweep: Gauge,
    pub requests_overdue: Gauge,
    pub requests_stalled: Gauge,
    pub access_open: Gauge,
    pub access_overdue: Gauge,
    pub access_stalled: Gauge,
    pub timestamp_delay: Gauge,
    pub audit_faults: Gauge,
    pub last_verified: Gauge,
    pub verified_until: Gauge,
    pub unanchored: Gauge,
    pub rolled_back: Gauge,
    pub receipts_ephemeral: Gauge,
    pub old_tables: Gauge,
    pub leader: Gauge,
}

/// Of one scope.
#[derive(Default)]
pub struct RetentionGauges {
    pub people_back: u64,
    pub unconfirmed: u64,
    pub failing: u64,
}

struct Builder(Registry);

impl Builder {
    fn add<M: Metric + Clone>(&mut self, name: &str, help: &str, metric: M) -> M {
        self.0.register(name, help, metric.clone());
        metric
    }

    fn plain<M: Metric + Clone + Default>(&mut self, name: &str, help: &str) -> M {
        self.add(name, help, M::default())
    }

    fn timings<const N: usize>(&mut self, name: &str, help: &str) -> Timings<N> {
        let buckets: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 2.0, 14));
        self.add(name, help, Family::new_with_constructor(buckets))
    }
}

impl Default for Metrics {
    fn default() -> Self {
        let mut b = Builder(Registry::with_prefix("efface"));
        let lateness = Histogram::new(exponential_buckets(1.0, 4.0, 10));
        Self {
            http: b.timings("http_request_duration_seconds", "HTTP requests, by route"),
            store: b.timings("dynamodb_request_duration_seconds", "DynamoDB calls, by operation"),
            store_calls: b.plain("dynamodb_requests", "DynamoDB calls"),
            capacity: b.plain("dynamodb_consumed_capacity_units", "Capacity that successful calls consumed"),
            access: b.plain("access", "Records read, and attempts refused, by scope"),
            requests: b.plain("erasure_requests", "Erasure requests within their retention, by phase"),
            paused: b.plain("purges_paused", "1 while a scope's rules cannot be read or are invalid"),
            strays: b.plain("rules_without_resource", "Policies and targets that are in force with no resource"),
            people_back: b
                .plain("erased_people_back", "People who were erased and are in a database again, once for each"),
            braked: b.plain("retention_unconfirmed", "Targets and inactivity policies that wait for an annotation"),
            failing: b.plain("retention_failing", "Expiries, inactivity policies and rechecks whose last pass failed"),
            scanned: b.plain("scan_rows", "Rows that this replica has read for a scan"),
            scan_progress: b.plain("scan_progress_ratio", "How far the purge index's pass, and the round, have come"),
            requests_overdue: b.plain("erasure_requests_overdue", "Requests past their deadline with no certificate"),
            requests_stalled: b.plain("erasure_requests_stalled", "Requests that need a person"),
            access_open: b.plain("access_requests_open", "Access requests that have no answer yet"),
            access_overdue: b.plain("access_requests_overdue", "Access requests past their deadline with no answer"),
            access_stalled: b.plain("access_requests_stalled", "Access requests for which nobody was found"),
            timestamp_delay: b.plain("timestamp_delay_seconds", "For how long a timestamp has been awaited"),
            candidates_scanned: b.plain("purge_candidates_scanned", "Due entries read from the purge index"),
            purged: b.plain("purged_ok", "Records purged"),
            purge_failed: b.plain("purge_failed", "Due records whose purge failed and will be tried again"),
            idle_subjects: b.plain("idle_subjects", "Erasures that an InactivityPolicy has started"),
            rows_expired: b.plain("rows_expired", "Rows in databases that expiry has deleted or masked"),
            purge_latency: b.add("purge_latency_seconds", "From a record's due time to its purge", lateness),
            oldest_overdue_purge: b.plain("oldest_overdue_purge_seconds", "Age of the oldest due record left behind"),
            last_sweep: b.plain("last_sweep_timestamp_seconds", "When a sweep last ended"),
            audit_faults: b.plain("audit_faults", "Faults found by the latest verification"),
            last_verified: b.plain("audit_last_verified_timestamp_seconds", "When verification last came full circle"),
            verified_until: b.plain(
                "audit_verified_until_timestamp_seconds",
                "Commits anchored before this time have been verified",
            ),
            unanchored: b.plain("ledger_unanchored_trails", "Trails whose head this replica failed to anchor"),
            rolled_back: b.plain("store_rolled_back", "1 while the store is behind the published ledger head"),
            receipts_ephemeral: b.plain("receipts_ephemeral", "1 if the receipts would be lost with this pod"),
            old_tables: b.plain("old_tables", "Sets of tables from before a restore that may still exist"),
            leader: b.plain("leader", "1 on the replica that runs the controller"),
            registry: b.0,
        }
    }
}

impl Metrics {
    pub fn http_request(&self, method: &str, route: &str, status: u16, took: Duration) {
        let labels = [("method", method.into()), ("route", route.into()), ("status", status.to_string())];
        self.http.get_or_create(&labels).observe(took.as_secs_f64());
    }

    pub fn store_call(&self, operation: &str, ok: bool, took: Duration) {
        let labels = [("operation", operation.into()), ("outcome", if ok { "ok" } else { "error" }.into())];
        self.store.get_or_create(&labels).observe(took.as_secs_f64());
        self.store_calls.inc();
    }

    /// Adds to the read or write units consumed, and gives the total.
    pub fn capacity(&self, write: bool, units: f64) -> f64 {
        self.capacity.get_or_create(&[("kind", if write { "write" } else { "read" }.into())]).inc_by(units) + units
    }

    pub fn records_read(&self, scope: &str, records: usize) {
        self.access.get_or_create(&[("scope", scope.into()), ("outcome", "read".into())]).inc_by(records as u64);
    }

    /// The scope is empty where no credential was accepted.
    pub fn refused(&self, scope: &str) {
        self.access.get_or_create(&[("scope", scope.into()), ("outcome", "refused".into())]).inc();
    }

    pub fn requests_in(&self, phase: &str, requests: i64) {
        self.requests.get_or_create(&[("phase", phase.into())]).set(requests);
    }

    /// True if that is news.
    pub fn note_paused(&self, scope: &str, is_paused: bool) -> bool {
        self.paused.get_or_create(&[("scope", scope.into())]).set(is_paused.into()) != i64::from(is_paused)
    }

    pub fn note_strays(&self, scope: &str, rules: usize) {
        self.strays.get_or_create(&[("scope", scope.into())]).set(rules as i64);
    }

    pub fn note_retention(&self, scope: &str, gauges: RetentionGauges) {
        let RetentionGauges { people_back, unconfirmed, failing } = gauges;
        for (family, value) in [(&self.people_back, people_back), (&self.braked, unconfirmed), (&self.failing, failing)]
        {
            family.get_or_create(&[("scope", scope.into())]).set(value as i64);
        }
    }

    pub fn scanned(&self, scan: &str, rows: u64) {
        self.scanned.get_or_create(&[("scan", scan.into())]).inc_by(rows);
    }

    pub fn note_scan_progress(&self, scan: &str, share: f64) {
        self.scan_progress.get_or_create(&[("scan", scan.into())]).set(share);
    }

    /// What only the leader measures must not linger on a replica that has stopped measuring it.
    pub fn stop_leading(&self) {
        let Self { leader, oldest_overdue_purge, requests_overdue, requests_stalled, audit_faults, .. } = self;
        for gauge in [leader, oldest_overdue_purge, requests_overdue, requests_stalled, audit_faults] {
            gauge.set(0);
        }
        for gauge in
            [&self.old_tables, &self.access_open, &self.access_overdue, &self.access_stalled, &self.timestamp_delay]
        {
            gauge.set(0);
        }
        self.scan_progress.clear();
        [&self.requests, &self.paused, &self.strays, &self.people_back, &self.braked, &self.failing]
            .into_iter()
            .for_each(Family::clear);
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("a String takes any text");
        text
    }
}
