//! The doctor's three scans. Their segments are read side by side in its own process, since it has to work on a store
//! that no controller may serve.

use futures::{StreamExt, TryStreamExt, stream, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};

use super::{Doctor, Found, Treatment};
use crate::{
    engine::store::{Page, Position, Segment, Table},
    model::{
        error::Result,
        person::{names::SubjectRef, record::Record, subject::Subject},
        scan::ScanProgress,
        time::Millis,
    },
    requests::restore::Receipts,
};

/// Of one page.
const SUBJECTS_AT_ONCE: usize = 4;

/// In their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Phase {
    Subjects,
    Records,
    Trails,
}

impl Phase {
    pub(super) const ALL: [Self; 3] = [Self::Subjects, Self::Records, Self::Trails];

    fn table(self) -> Table {
        match self {
            Self::Subjects => Table::Subjects,
            Self::Records => Table::Records,
            Self::Trails => Table::Audit,
        }
    }
}

/// How far the scans have come, and what they have found. It holds record keys, so it is sealed wherever it is kept.
#[derive(Serialize, Deserialize)]
pub struct Place {
    treatment: Treatment,
    restored_at: Option<Millis>,
    phase: Option<Phase>,
    /// The segments of that phase that have more to read.
    cursors: Vec<Cursor>,
    progress: ScanProgress,
    /// By the phases before it, and by this one.
    pub(super) known: Found,
    found: Found,
}

#[derive(Clone, Serialize, Deserialize)]
struct Cursor {
    segment: Segment,
    position: Option<Position>,
    /// The trail that the last page ended in, which the next may begin with.
    last_trail: Option<SubjectRef>,
}

pub trait Observer {
    fn after_page(&mut self, table: Table, progress: ScanProgress, place: &Place);
}

impl Observer for () {
    fn after_page(&mut self, _: Table, _: ScanProgress, _: &Place) {}
}

/// What one look is at.
enum Patient<'a> {
    Subject(&'a Subject),
    /// Of one partition.
    Records(&'a [Record]),
    Trail(&'a SubjectRef),
}

impl Place {
    pub(super) fn new(treatment: Treatment, restored_at: Option<Millis>) -> Self {
        let (cursors, progress, known, found) = Default::default();
        Self { treatment, restored_at, phase: None, cursors, progress, known, found }
    }

    pub(super) fn is_of(&self, treatment: Treatment, restored_at: Option<Millis>) -> bool {
        (self.treatment, self.restored_at) == (treatment, restored_at)
    }

    pub(super) async fn scan(
        &mut self,
        phase: Phase,
        doctor: &Doctor<'_>,
        receipts: &Receipts,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let (engine, table) = (doctor.engine, phase.table());
        if self.phase > Some(phase) {
            return Ok(());
        }
        if self.phase < Some(phase) {
            let segments = engine.segments_of(table).await?;
            let start = |segment| Cursor { segment, position: None, last_trail: None };
            self.phase = Some(phase);
            self.cursors = Segment::all(segments).map(start).collect();
            let estimated_rows = engine.store.estimated_rows(table, false).await;
            self.progress = ScanProgress { estimated_rows, segments, ..ScanProgress::default() };
        }
        let reader = Doctor { known: &self.known, found: Found::default(), ..*doctor };
        let read = |cursor: Cursor| reader.page(phase, receipts, cursor);
        let mut pages = FuturesUnordered::from_iter(self.cursors.iter().cloned().map(read));
        while let Some((cursor, rows, found)) = pages.try_next().await? {
            self.found.add(found);
            self.progress.rows += rows as u64;
            self.cursors.retain(|other| other.segment != cursor.segment);
            if cursor.position.is_some() {
                self.cursors.push(cursor.clone());
                pages.push(read(cursor));
            } else {
                self.progress.segments_done += 1;
            }
            observer.after_page(table, self.progress, self);
        }
        drop(pages);

        let mut found = std::mem::take(&mut self.found);
        found.findings.sort_by(|a, b| a.subject_ref.cmp(&b.subject_ref));
        std::mem::take(&mut found.sick_rows).conclude(&mut found.findings, &mut self.known.orphaned);
        self.known.add(found);
        Ok(())
    }
}

impl Doctor<'_> {
    /// Gives the cursor after the page, which has no position at the segment's end, and how many rows it had.
    async fn page(&self, phase: Phase, receipts: &Receipts, mut cursor: Cursor) -> Result<(Cursor, usize, Found)> {
        let (store, segment, from) = (&self.engine.store, cursor.segment, cursor.position.take());
        store.give_way().await;
        let (rows, found, next) = match phase {
            Phase::Subjects => {
                let Page { items, next } = store.scan_subjects(segment, from).await?;
                (items.len(), self.look_at(items.iter().map(Patient::Subject).collect(), receipts).await?, next)
            }
            Phase::Records => {
                let Page { items, next } = store.scan_records(segment, from).await?;
                // A scan keeps a partition's rows together.
                let partitions = items.chunk_by(|a, b| a.id.partition == b.id.partition);
                (items.len(), self.look_at(partitions.map(Patient::Records).collect(), receipts).await?, next)
            }
            Phase::Trails => {
                let Page { items, next } = store.scan_trails(segment, from).await?;
                let is_new =
                    |subject: &&SubjectRef| cursor.last_trail.replace((*subject).clone()).as_ref() != Some(subject);
                (
                    items.len(),
                    self.look_at(items.iter().filter(is_new).map(Patient::Trail).collect(), receipts).await?,
                    next,
                )
            }
        };
        Ok((Cursor { position: next, ..cursor }, rows, found))
    }

    async fn look_at(&self, patients: Vec<Patient<'_>>, receipts: &Receipts) -> Result<Found> {
        let look = async |patient: Patient<'_>| {
            let mut doctor = Doctor { found: Found::default(), ..*self };
            match patient {
                Patient::Subject(subject) => doctor.subject(subject, receipts).await?,
                Patient::Records(records) => doctor.records(records).await?,
                Patient::Trail(subject) => doctor.trail_without_subject(subject).await?,
            }
            Result::<_>::Ok(doctor.found)
        };
        let (mut all, mut looks) = (Found::default(), stream::iter(patients).map(look).buffered(SUBJECTS_AT_ONCE));
        while let Some(found) = looks.try_next().await? {
            all.add(found);
        }
        Ok(all)
    }
}
