//! Three replicas and their workers run random operations under every fault, and are killed at random.

mod life;
mod model;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::TryStreamExt;
use serde_json::{json, value::RawValue};
use tokio::{task::JoinSet, time::sleep};

use self::model::{Answer, Ask, Call, Line, Model, Step};
use super::{any_faults, for_each_seed, pick, rest};
use crate::{
    audit::ledger::Ledger,
    doors::service,
    engine::{Engine, jobs::work, lock, scans::SegmentJob},
    model::{
        caller::Caller,
        error::{Code, Result},
        page::Paging,
        request::{Mode, erasure::Erasure},
        time::{DAY, MINUTE},
    },
    people::Resolved,
    records::{
        self, Address, Only,
        batch::{self, Applied},
        import::{Import, NewRecord, Row, Window},
        subjects::NewSubject,
    },
    requests::{
        self,
        erasure::{self, Amendment, NewRequest},
        restore::{Receipts, doctor},
    },
    rules::RulesChanged,
    tests::{
        network::Faults,
        world::{Replica, SCOPE, World},
    },
    upkeep::{
        index_pass::{IndexPass, LateBucket},
        sweep::{ask_for_full_pass, sweep},
    },
};

const SUBJECTS: [&str; 2] = ["ada", "bob"];
const KEYS: [&str; 3] = ["a", "b", "c"];
const PURPOSES: [&str; 4] = ["ORDERS", "NEWS", "SESSIONS", "INVOICES"];
const CLIENTS: usize = 4;
const CALLS_EACH: usize = 16;

struct Run {
    world: World,
    /// Each with its background tasks. The last one's clock is far wrong.
    replicas: Mutex<Vec<(Replica, JoinSet<()>)>>,
    calls: Mutex<BTreeMap<String, Call>>,
}

fn running(replica: Replica) -> (Replica, JoinSet<()>) {
    let (mut tasks, engine) = (JoinSet::new(), replica.engine.clone());
    tasks.spawn(work::<Erasure>(engine.clone()));
    tasks.spawn(work::<RulesChanged>(engine.clone()));
    tasks.spawn(work::<SegmentJob<IndexPass>>(engine.clone()));
    tasks.spawn(work::<LateBucket>(engine.clone()));
    tasks.spawn(service::anchor(engine.clone(), Ledger::default(), Default::default()));
    tasks.spawn(async move {
        loop {
            rest(1500).await;
            if fastrand::u8(..3) == 0 {
                let _ = ask_for_full_pass(&engine).await;
            }
            let _ = sweep(&engine).await;
        }
    });
    (replica, tasks)
}

async fn perform(engine: &Engine, caller: &Caller, subject: &str, ask: &Ask) -> Result<Answer> {
    let at = |key: &str| Address { subject_id: subject.into(), key: key.into(), ..Address::default() };
    let text = |value: &RawValue| value.get().trim_matches('"').to_owned();
    Ok(match ask {
        Ask::Create => {
            let new = NewSubject { subject_id: subject.into(), after_erasure: true, ..NewSubject::default() };
            Answer::Created(records::subjects::create(engine, caller, new).await?.1)
        }
        Ask::Put(key, purpose) => {
            let value = RawValue::from_string(format!("\"{}\"", caller.request_id)).unwrap();
            Answer::Written(records::put(engine, caller, at(key), (*purpose).into(), value).await?.version)
        }
        Ask::Get(key) => {
            records::get(engine, caller, at(key)).await.map(|found| Answer::Value(found.version, text(&found.value)))?
        }
        Ask::Delete(key) => Answer::Deleted(records::delete(engine, caller, at(key)).await?.purge_due_at),
        Ask::List => {
            let page = records::list(engine, caller, subject, Only::default(), &Paging::default()).await?;
            Answer::Values(page.items.iter().map(|found| text(&found.value)).collect())
        }
        Ask::Batch(steps) => {
            let operations = Vec::from_iter(steps.iter().map(|Step { key, purpose, if_version }| {
                let mut operation = json!({ "op": "delete", "record_key": key, "if_version": if_version });
                if purpose.is_some() {
                    operation["op"] = "put".into();
                    operation["purpose"] = json!(purpose);
                    operation["value"] = format!("{} {key}", caller.request_id).into();
                }
                serde_json::from_str(&operation.to_string()).unwrap()
            }));
            let applied = batch::apply(engine, caller, subject, operations).await?;
            let answer =
                |one: &Applied| one.version.map_or_else(|| Answer::Deleted(one.purge_due_at.unwrap()), Answer::Written);
            Answer::Each(applied.iter().map(answer).collect())
        }
        Ask::Import(lines, dry_run) => {
            let row = |Line { key, purpose, value, time }: &Line| {
                let (record_key, purpose) = ((*key).into(), (*purpose).into());
                let value = RawValue::from_string(format!("\"{value}\"")).unwrap();
                let record = NewRecord { record_key, purpose, value, created_at: *time, updated_at: *time };
                Row { line: 1, subject_id: subject.into(), identifiers: vec![], residency: None, record: Some(record) }
            };
            let mut import = Import::start(engine, caller, *dry_run).await?;
            import.take(Window { rows: lines.iter().map(row).collect(), bad_rows: vec![] }).await?;
            Answer::Imported(import.finish(true).await?.imported)
        }
        Ask::Retained => records::retained(engine, caller, subject, &Paging::default()).await.map(|_| Answer::Done)?,
        Ask::Erase(mode) => erasure::erase_now(engine, caller, subject, Some(*mode)).await.map(|_| Answer::Done)?,
        Ask::EraseLater => {
            let mut order =
                NewRequest::new(engine, Resolved::subject(engine.keys.subject_ref(SCOPE, subject)), Mode::Tombstone);
            (order.id, order.options.grace) = (caller.request_id.clone(), Some("2d".parse().unwrap()));
            erasure::start(engine, caller, order).await.map(|_| Answer::Done)?
        }
        Ask::Cancel(id) => erasure::amend(engine, caller, id, Amendment { cancel: true, ..Amendment::default() })
            .await
            .map(|_| Answer::Done)?,
    })
}

fn some_keys() -> Vec<&'static str> {
    fastrand::choose_multiple(KEYS, fastrand::usize(1..=KEYS.len()))
}

fn any_steps() -> Vec<Step> {
    let step = |key| {
        let purpose = (fastrand::u8(..4) > 0).then(|| pick(&PURPOSES));
        Step { key, purpose, if_version: pick(&[None, None, None, None, Some(0), Some(1), Some(2)]) }
    };
    some_keys().into_iter().map(step).collect()
}

impl Run {
    fn applied(&self) -> usize {
        lock(&self.world.network.state).applied.len()
    }

    async fn call(&self, replica: &Replica, subject: &'static str, ask: Ask) -> String {
        let (id, began) = (format!("call-{}", lock(&self.calls).len()), self.applied());
        let mut call = Call { subject, ask, began, ended: usize::MAX, answer: None };
        lock(&self.calls).insert(id.clone(), call.clone());
        call.answer = match perform(&replica.engine, &Caller::new(SCOPE, "client", &id), subject, &call.ask).await {
            Err(error) if error.code == Code::Unavailable => return id,
            Err(error) if error.code == Code::InternalError => panic!("{id} {call:?}: {error}"),
            result => Some(result.unwrap_or_else(|error| Answer::Refused(error.code))),
        };
        lock(&self.calls).insert(id.clone(), Call { ended: self.applied(), ..call });
        id
    }

    fn any_replica(&self) -> Replica {
        lock(&self.replicas)[if fastrand::u8(..30) == 0 { 3 } else { fastrand::usize(..3) }].0.clone()
    }

    /// Half of the time, a file that has been imported before.
    fn any_lines(&self) -> Vec<Line> {
        let earlier = |call: &Call| if let Ask::Import(lines, _) = &call.ask { Some(lines.clone()) } else { None };
        let earlier = Vec::from_iter(lock(&self.calls).values().filter_map(earlier));
        if let Some(lines) = fastrand::choice(earlier).filter(|_| fastrand::bool()) {
            return lines;
        }
        let line = |key| {
            let age = pick(&[None, Some(MINUTE), Some(MINUTE), Some(3 * DAY), Some(15 * DAY), Some(300 * DAY)]);
            let value = format!("row {}", fastrand::u64(..));
            Line { key, purpose: pick(&PURPOSES), value, time: age.map(|age| self.world.now() - age) }
        };
        some_keys().into_iter().map(line).collect()
    }

    async fn client(self: Arc<Self>) {
        for _ in 0..CALLS_EACH {
            let (subject, key) = (pick(&SUBJECTS), pick(&KEYS));
            let ask = match fastrand::u8(..100) {
                0..12 => Ask::Create,
                12..32 => Ask::Put(key, pick(&PURPOSES)),
                32..43 => Ask::Batch(any_steps()),
                43..55 => Ask::Import(self.any_lines(), fastrand::u8(..6) == 0),
                55..73 => Ask::Get(key),
                73..83 => Ask::Delete(key),
                83..90 => Ask::List,
                90..93 => Ask::Retained,
                93..98 => Ask::Erase(pick(&Mode::ALL)),
                _ => Ask::EraseLater,
            };
            let cancel = ask == Ask::EraseLater && fastrand::u8(..4) > 0;
            let id = self.call(&self.any_replica(), subject, ask).await;
            if cancel {
                self.call(&self.any_replica(), subject, Ask::Cancel(id)).await;
            }
            rest(pick(&[0, 30, 300])).await;
        }
    }

    /// Time passes, holds come and go, and replicas die.
    async fn fate(self: Arc<Self>, mut spares: Vec<Replica>, held: (Option<&str>, &[&str])) {
        let mut released = true;
        loop {
            rest(700).await;
            match fastrand::u8(..4) {
                0 | 1 => self.world.pass(pick(&[MINUTE, 4 * DAY, 6 * DAY, 11 * DAY, 31 * DAY])),
                2 => {
                    released = !released;
                    let _ = self.any_replica().try_hold(held.0, held.1, released).await;
                }
                _ => {
                    let Some(spare) = spares.pop() else { continue };
                    std::mem::replace(&mut lock(&self.replicas)[fastrand::usize(..3)], running(spare)).0.kill();
                }
            }
        }
    }
}

async fn simulate() {
    let world = World::new().await;
    let mut replicas = Vec::new();
    for n in 0..7 {
        replicas.push(world.replica(if n == 3 { 400 * DAY } else { fastrand::i64(-900..900) }).await);
    }
    let spares = replicas.split_off(4);
    let run = Arc::new(Run {
        world,
        replicas: Mutex::new(replicas.into_iter().map(running).collect()),
        calls: Mutex::default(),
    });
    let (world, held) = (&run.world, (pick(&[None, Some("ada")]), pick(&[&["NEWS"][..], &["ORDERS", "SESSIONS"]])));
    for subject in SUBJECTS {
        run.call(world, subject, Ask::Create).await;
    }
    world.network.set(any_faults());
    let fate = tokio::spawn(run.clone().fate(spares, held));
    (0..CLIENTS).map(|_| run.clone().client()).collect::<JoinSet<_>>().join_all().await;
    fate.abort();
    for (replica, mut tasks) in std::mem::take(&mut *lock(&run.replicas)) {
        assert!(tasks.try_join_next().is_none(), "a worker died");
        replica.kill();
    }

    // All that is left has to be finished from what is in the store.
    world.network.set(Faults::default());
    sleep(Duration::from_secs(15)).await;
    world.hold(held.0, held.1, true).await;
    for time in [0, 6 * 366 * DAY, 6 * 366 * DAY] {
        world.pass(time);
        for subject in SUBJECTS {
            run.call(world, subject, Ask::List).await;
        }
        world.settle().await;
    }
    let erasures: Vec<_> = requests::erasures(&world.engine, SCOPE).try_collect().await.unwrap();
    let applied = lock(&world.network.state).applied.clone();
    let calls = lock(&run.calls).clone();
    Model::replay(&world.engine, &calls, &applied).check_end(&erasures, world.now());
    assert_eq!(world.verify().await.faults, []);
    let findings = doctor::examine(&world.engine, Receipts::default(), doctor::Treatment::LookOnly, None, &mut ())
        .await
        .unwrap()
        .findings;
    assert!(findings.iter().all(|finding| finding.level != doctor::Level::Fault), "{findings:?}");
}

#[test]
fn every_promise_holds_under_faults_races_and_crashes() {
    for_each_seed(simulate);
}
