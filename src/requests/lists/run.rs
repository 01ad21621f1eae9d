//! Carrying a list out. Every row's person is looked up before any row is acted on.

use std::{
    collections::BTreeSet,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use async_trait::async_trait;
use futures::{StreamExt, stream};

use super::{
    matched::{Match, Matched, awaits_its_download, drop_duplicates, heed_objections, hold_back, hold_back_erasures},
    outcome::{Ending, Outcome},
    rows::{Ask, PlannedRow, Skip},
};
use crate::{
    engine::lock,
    model::{
        error::{Code, Error, Result, to_json},
        evidence::event::sha256,
        person::{identifier::Identifier, names::SubjectRef},
        request::{Format, RequestKind},
        text::clip,
        time::date,
        words::{audience::Audience, sentence},
    },
    requests::{DeleteRequest, erasure::RequestView, export::requests::ExportRequest, register::people::Person},
};

const AT_ONCE: usize = 6;

/// The API as the CLI calls it, or the same operations inside the console.
#[async_trait]
pub trait Door: Sync {
    async fn person(&self, names: &[Identifier]) -> Result<Person>;
    async fn erase(&self, request: DeleteRequest) -> Result<RequestView>;
    async fn export(&self, request: ExportRequest) -> Result<RequestView>;
    fn audience(&self) -> Audience {
        Audience::Api
    }
    /// For showing progress.
    fn note_done(&self, _rows: usize) {}
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// It only looks people up.
    Plan,
    /// It also makes a preview of each erasure.
    Preview,
    Act,
}

/// Each row of a list, with its person or why nothing is done for it.
pub struct Plan<'a> {
    rows: &'a [PlannedRow],
    matches: Vec<Match>,
}

impl Plan<'_> {
    /// Two plans have the same one if they make the same new requests, of the same people.
    pub fn fingerprint(&self) -> String {
        let mut requests = Vec::new();
        for (row, matched) in self.rows.iter().zip(&self.matches) {
            if let Ok(matched @ Matched { ask, person }) = matched
                && matched.earlier_request().is_none()
            {
                let day = ask.received_at.map(date);
                requests.push((row.line, ask.kind, &person.subject_ref, person.known, &ask.reference, day));
            }
        }
        sha256(to_json(&requests).as_bytes())
    }
}

pub struct Run<'a> {
    door: &'a dyn Door,
    pub depth: Depth,
    /// Within a batch each person is erased once.
    batch: &'a str,
    /// The options of every erasure. Its date and reference serve for a row that has none.
    options: DeleteRequest,
    /// Rows that have not been begun by then are left.
    pub ends_at: Option<Instant>,
    /// Why the rest of the list is left.
    stopped: Mutex<Option<Error>>,
    done: AtomicUsize,
}

impl<'a> Run<'a> {
    pub fn new(door: &'a dyn Door, depth: Depth, batch: &'a str, options: DeleteRequest) -> Self {
        Self { door, depth, batch, options, ends_at: None, stopped: Mutex::default(), done: AtomicUsize::default() }
    }

    pub fn why_stopped(&self) -> Option<Error> {
        lock(&self.stopped).clone()
    }

    /// Makes one call, unless the list has been stopped. An error that every row would get stops it.
    async fn call<T>(&self, kind: RequestKind, call: impl Future<Output = Result<T>>) -> Result<T, Skip> {
        if self.ends_at.is_some_and(|end| Instant::now() > end) {
            lock(&self.stopped).get_or_insert(Code::RequestTimeout.because("the time for one page has run out"));
        }
        let not_reached =
            |error: Error| (Ending::Failed, format!("Not done, because {error}. Running the list again is safe."));
        if let Some(error) = self.why_stopped() {
            return Err(not_reached(error));
        }
        call.await.map_err(|error| match error.code {
            Code::Ambiguous => (Ending::Ambiguous, format!("{} Nothing was done.", sentence(&error.message))),
            Code::Forbidden if kind == RequestKind::Export => (Ending::Failed, sentence(&error.message)),
            Code::Unauthenticated | Code::Forbidden | Code::MfaRequired | Code::RateLimited | Code::RequestTimeout => {
                not_reached(lock(&self.stopped).get_or_insert(error).clone())
            }
            _ => (Ending::Failed, sentence(&error.message)),
        })
    }

    async fn look_up(&self, row: &PlannedRow) -> Match {
        let mut ask = row.plan.clone()?;
        ask.received_at = ask.received_at.or(self.options.received_at);
        let mut person = match self.call(ask.kind, self.door.person(&ask.names)).await {
            // An identifying table may be down and waived, which only the erasure itself takes account of.
            Err((Ending::Failed, _))
                if ask.names.iter().all(|name| name.value == ask.usual_name.value) && self.waives_a_target(&ask) =>
            {
                let stand_in = SubjectRef::from_bytes(u128::from(row.line).to_be_bytes());
                Person {
                    subject_identifier: ask.usual_name.clone(),
                    subject_ref: stand_in,
                    known: false,
                    awaits_a_copy: false,
                    requests: vec![],
                }
            }
            person => person?,
        };
        // An erasure of other purposes, or one that nobody asked for, is not this row's request.
        let purposes = self.options.purposes.iter().flatten().cloned().collect();
        person.requests.retain(|request| {
            request.kind == RequestKind::Export || request.inactivity.is_none() && request.purposes == purposes
        });
        Ok(Matched { ask, person })
    }

    /// The rows that may stand against an erasure, each with its person. If one cannot be looked up, it may be anyone's.
    async fn objectors(&self, rows: &[PlannedRow], matches: &mut [Match]) -> Vec<(usize, Person)> {
        let look_up = async |position: usize| {
            let names = &rows[position].objection.as_ref()?.names;
            Some((position, self.call(RequestKind::Delete, self.door.person(names)).await))
        };
        let found: Vec<_> = stream::iter((0..rows.len()).map(look_up)).buffered(AT_ONCE).collect().await;
        let mut objectors = Vec::new();
        for (position, person) in found.into_iter().flatten() {
            match person {
                Ok(person) => objectors.push((position, person)),
                Err((Ending::Failed, why)) if self.why_stopped().is_none() => {
                    let line = rows[position].line;
                    let why = format!("Line {line} may stand against this erasure, and could not be looked up. {why}");
                    hold_back(matches, |_| true, &why);
                }
                Err(_) => {}
            }
        }
        objectors
    }

    fn waives_a_target(&self, ask: &Ask) -> bool {
        ask.kind == RequestKind::Delete && !self.options.waive_targets.is_empty() && self.why_stopped().is_none()
    }

    fn key(&self, ask: &Ask) -> String {
        if ask.kind == RequestKind::Delete && ask.sameness().1.is_empty() {
            return self.batch.into();
        }
        format!("{}#{}", clip(self.batch, 200), &sha256(ask.occasion().as_bytes())[..32])
    }

    fn foretell(&self, row: &Matched) -> Skip {
        let received = row.ask.received_at.map_or("today".into(), |at| format!("on {}", self.door.audience().day(at)));
        let what = match (row.ask.kind, row.person.known) {
            (RequestKind::Delete, true) => "They will be erased",
            (RequestKind::Delete, false) => {
                "Nobody is known by this name. Other stores will be asked, and if none has them, the erasure will wait for you"
            }
            (RequestKind::Export, true) => "An access request will be entered",
            (RequestKind::Export, false) => {
                "Nobody is known by this name. An access request will be entered, for you to answer"
            }
        };
        (Ending::Previewed, format!("{what}. It counts as received {received}."))
    }

    async fn act(&self, row: &Matched) -> Result<RequestView, Skip> {
        let Matched { ask, .. } = row;
        let reference = ask.reference.clone().or(self.options.reference.clone());
        let received_at = ask.received_at;
        let idempotency_key = (self.depth == Depth::Act).then(|| self.key(ask));
        match (ask.kind, self.depth) {
            (RequestKind::Delete, Depth::Preview | Depth::Act) => {
                let confirm_deletion = self.depth == Depth::Act;
                let options = self.options.clone();
                let request = DeleteRequest {
                    subject_identifier: row.name(),
                    confirm_deletion,
                    reference,
                    received_at,
                    idempotency_key,
                    ..options
                };
                self.call(ask.kind, self.door.erase(request)).await
            }
            (RequestKind::Export, Depth::Act) => {
                let format = Some(Format::Zip);
                let request = ExportRequest {
                    reference,
                    received_at,
                    idempotency_key,
                    format,
                    allow_missing: true,
                    ..ExportRequest::of(row.name())
                };
                self.call(ask.kind, self.door.export(request)).await
            }
            (RequestKind::Delete, Depth::Plan) | (RequestKind::Export, Depth::Plan | Depth::Preview) => {
                Err(self.foretell(row))
            }
        }
    }

    async fn outcome(&self, row: &PlannedRow, matched: &Match) -> Outcome {
        let outcome = match matched {
            Err(skip) => Outcome::without_request(row, skip.clone()),
            Ok(matched) => match matched.earlier_request() {
                Some(earlier) => Outcome::of_earlier(row, earlier.clone(), self.door.audience()),
                None => match self.act(matched).await {
                    Ok(request) => Outcome::of(row, request, self.door.audience()),
                    Err(skip) => Outcome::without_request(row, skip),
                },
            },
        };
        self.door.note_done(self.done.fetch_add(1, Relaxed) + 1);
        outcome
    }

    /// An outcome for every row, in their order.
    pub async fn through(&self, rows: &[PlannedRow]) -> Vec<Outcome> {
        self.follow(self.plan(rows).await).await
    }

    /// Looks everyone up, and changes nothing.
    pub async fn plan<'r>(&self, rows: &'r [PlannedRow]) -> Plan<'r> {
        let lookups = (0..rows.len()).map(|position| self.look_up(&rows[position]));
        let mut matches: Vec<_> = stream::iter(lookups).buffered(AT_ONCE).collect().await;
        drop_duplicates(rows, &mut matches);
        let objectors = self.objectors(rows, &mut matches).await;
        heed_objections(rows, &objectors, &mut matches);
        let waiting = matches.iter().flatten().filter(|row| row.will_await_a_copy());
        let waiting = BTreeSet::from_iter(waiting.map(|row| row.person.subject_ref.clone()));
        hold_back_erasures(&mut matches, &waiting);
        Plan { rows, matches }
    }

    /// Goes as far as the run's depth. Access requests come first, since one that is entered holds an erasure back.
    pub async fn follow(&self, plan: Plan<'_>) -> Vec<Outcome> {
        let Plan { rows, mut matches } = plan;
        let is_access =
            |position: &usize| matches[*position].as_ref().is_ok_and(|row| row.ask.kind == RequestKind::Export);
        let (access, others): (Vec<usize>, Vec<usize>) = (0..rows.len()).partition(is_access);
        let mut outcomes = self.outcomes(rows, &matches, access).await;
        let entered = outcomes.iter().filter_map(|outcome| outcome.request.as_ref());
        let waiting = entered.filter(|request| awaits_its_download(request)).map(|request| request.subject_ref.clone());
        hold_back_erasures(&mut matches, &waiting.collect());
        outcomes.extend(self.outcomes(rows, &matches, others).await);
        outcomes.sort_by_key(|outcome| outcome.line);
        outcomes
    }

    async fn outcomes(&self, rows: &[PlannedRow], matches: &[Match], positions: Vec<usize>) -> Vec<Outcome> {
        let outcomes = positions.into_iter().map(|position| self.outcome(&rows[position], &matches[position]));
        stream::iter(outcomes).buffered(AT_ONCE).collect().await
    }
}
