//! Scans, in segments that are read side by side.

use std::time::Duration;

use aws_sdk_dynamodb::types::ReturnConsumedCapacity::Total;
use serde::{Deserialize, Serialize};

use super::{
    Page, Position, Store, Table,
    client::{Failure, describe},
    item::Item,
    read::page,
};
use crate::model::error::Result;

const ATTEMPTS: u32 = 7;
/// It doubles with each attempt.
const FIRST_WAIT: Duration = Duration::from_millis(50);

/// One of `total` parts of a table. All rows of a subject are in the same one, and a position is valid in no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub index: u16,
    pub total: u16,
}

impl Segment {
    pub const WHOLE: Self = Self { index: 0, total: 1 };

    pub fn all(total: u16) -> impl Iterator<Item = Self> {
        (0..total).map(move |index| Self { index, total })
    }

    /// Its share of a range of numbers.
    pub fn share_of(self, numbers: std::ops::Range<u64>) -> std::ops::Range<u64> {
        let length = numbers.end.saturating_sub(numbers.start);
        let start = |index: u16| numbers.start + length * u64::from(index) / u64::from(self.total);
        start(self.index)..start(self.index + 1)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Scan {
    pub table: Table,
    pub index: Option<&'static str>,
    /// It fetches only the partition key.
    pub keys_only: bool,
    pub page_rows: u16,
}

impl Scan {
    pub fn of(table: Table, page_rows: u16) -> Self {
        Self { table, index: None, keys_only: false, page_rows }
    }
}

impl Store {
    /// A scan waits longer than other calls do, and leaves the retry budget to them.
    pub(super) async fn scan(&self, scan: Scan, segment: Segment, from: Option<Position>) -> Result<Page<Item>> {
        let mut call = self
            .client
            .scan()
            .table_name(self.table(scan.table))
            .set_index_name(scan.index.map(str::to_owned))
            .consistent_read(scan.index.is_none())
            .limit(scan.page_rows.into())
            .set_exclusive_start_key(from.map(Item::from))
            .return_consumed_capacity(Total);
        if segment != Segment::WHOLE {
            call = call.segment(segment.index.into()).total_segments(segment.total.into());
        }
        if scan.keys_only {
            call = call.expression_attribute_names("#k", scan.table.keys()[0]).projection_expression("#k");
        }
        let mut failures = 0;
        loop {
            let error = match self.once("Scan", Box::pin(call.clone().send())).await {
                Ok(reply) => {
                    self.consumed(false, &reply.consumed_capacity);
                    return Ok(page(reply.items, reply.last_evaluated_key));
                }
                Err(error) => error,
            };
            failures += 1;
            if self.failure(&error) == Failure::Refused || failures == ATTEMPTS {
                return Err(describe("Scan", &error));
            }
            tokio::time::sleep((FIRST_WAIT * (1 << (failures - 1))).mul_f32(0.5 + fastrand::f32())).await;
        }
    }

    /// Whether the table has fewer rows than this. DynamoDB's own count can be six hours old.
    pub async fn has_fewer_rows(&self, table: Table, rows: u16) -> Result<bool> {
        let scan = Scan { keys_only: true, ..Scan::of(table, rows) };
        Ok(rows > 0 && self.scan(scan, Segment::WHOLE, None).await?.next.is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_a_range_are_all_of_it_once() {
        for (total, end) in [(1, 9), (4, 7), (16, 9), (16, 1000), (3, 5), (3, 0)] {
            let shared = Segment::all(total).flat_map(|segment| segment.share_of(5..end));
            assert_eq!(Vec::from_iter(shared), Vec::from_iter(5..end));
        }
    }
}
