//! How far a scan of a table has come.

use serde::{Deserialize, Serialize};

use super::count;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanProgress {
    /// Of every scope, and whether or not they were of interest.
    pub rows: u64,
    /// DynamoDB's own count, which can be six hours old.
    pub estimated_rows: Option<u64>,
    pub segments: u16,
    pub segments_done: u16,
}

impl ScanProgress {
    pub fn is_done(&self) -> bool {
        self.segments > 0 && self.segments_done == self.segments
    }

    /// From 0 to 1. An estimate never makes it whole.
    pub fn share(&self) -> f64 {
        let by_segments = f64::from(self.segments_done) / f64::from(self.segments.max(1));
        let by_rows = self.estimate().map_or(0.0, |estimate| (self.rows as f64 / estimate as f64).min(0.99));
        by_segments.max(by_rows)
    }

    fn estimate(&self) -> Option<u64> {
        self.estimated_rows.filter(|estimate| *estimate > self.rows)
    }

    /// Nothing, until a row has been read.
    pub fn in_words(&self) -> String {
        if self.rows == 0 {
            return String::new();
        }
        let estimate = self.estimate().map(|estimate| format!(" of about {estimate}")).unwrap_or_default();
        let (rows, segments) = (count(self.rows, "row"), count(self.segments.into(), "segment"));
        format!("Read {rows}{estimate}, and finished {} of {segments}.", self.segments_done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_estimate_that_has_been_passed_is_left_out() {
        let progress = ScanProgress { rows: 300, estimated_rows: Some(600), segments: 4, segments_done: 1 };
        assert_eq!(progress.in_words(), "Read 300 rows of about 600, and finished 1 of 4 segments.");
        assert_eq!(progress.share(), 0.5);
        let past = ScanProgress { rows: 700, ..progress };
        assert_eq!((past.in_words().as_str(), past.share()), ("Read 700 rows, and finished 1 of 4 segments.", 0.25));
    }
}
