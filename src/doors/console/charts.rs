//! Bar charts, as shapes in a drawing that is 100 high. The pages may have no style of their own, so these are SVG.

use super::words;
use crate::{
    model::time::{DAY, Millis, utc},
    requests::register::months::{Totals, Year},
};

const DAYS: usize = 30;

pub struct Bar {
    pub x: usize,
    pub top: u64,
    pub height: u64,
    /// The class that colours it.
    pub tone: &'static str,
    pub label: String,
}

/// The last thirty days, in a drawing that is 300 wide.
pub struct DailyChart {
    pub first_day: Millis,
    days: [u64; DAYS],
}

impl DailyChart {
    pub fn ending(now: Millis) -> Self {
        Self { first_day: now - now % DAY - (DAYS as Millis - 1) * DAY, days: [0; DAYS] }
    }

    pub fn add(&mut self, at: Millis, amount: u64) {
        let day = usize::try_from((at - self.first_day).div_euclid(DAY)).ok();
        day.and_then(|day| self.days.get_mut(day)).into_iter().for_each(|total| *total += amount);
    }

    pub fn total(&self) -> u64 {
        self.days.iter().sum()
    }

    pub fn most(&self) -> u64 {
        self.days.into_iter().max().unwrap_or(0)
    }

    pub fn bars(&self) -> Vec<Bar> {
        let bar = |(day, amount): (usize, u64)| {
            let height = (amount * 100 / self.most()).max(2);
            let label = format!("{}: {amount}", words::day(self.first_day + day as Millis * DAY));
            Bar { x: day * 10 + 1, top: 100 - height, height, tone: "accent", label }
        };
        self.days.into_iter().enumerate().filter(|(_, amount)| *amount > 0).map(bar).collect()
    }
}

pub struct Month {
    pub short_name: String,
    pub name: String,
    pub totals: Totals,
}

/// Twelve months, in a drawing that is 120 wide.
pub struct MonthlyChart {
    pub months: Vec<Month>,
    /// When it was counted, if that was not just now.
    pub as_of: Option<Millis>,
}

impl MonthlyChart {
    pub fn of(year: Year, now: Millis) -> Self {
        let month = |(start, totals)| {
            let named = |format| utc(start).strftime(format).to_string();
            Month { short_name: named("%b"), name: named("%B %Y"), totals }
        };
        Self {
            as_of: Some(year.counted_at).filter(|at| *at < now),
            months: year.months.into_iter().map(month).collect(),
        }
    }

    fn parts(totals: &Totals) -> [(u64, &'static str, &'static str); 3] {
        [
            (totals.on_time, "good", "on time"),
            (totals.late + totals.overdue, "bad", "late or overdue"),
            (totals.open, "plain", "not yet due"),
        ]
    }

    pub fn most(&self) -> u64 {
        let drawn = |month: &Month| Self::parts(&month.totals).iter().map(|(amount, ..)| amount).sum();
        self.months.iter().map(drawn).max().unwrap_or(0)
    }

    pub fn bars(&self) -> Vec<Bar> {
        let mut bars = Vec::new();
        for (position, month) in self.months.iter().enumerate() {
            let mut top: u64 = 100;
            for (amount, tone, told) in Self::parts(&month.totals).into_iter().filter(|(amount, ..)| *amount > 0) {
                // One late answer among thousands is still to be seen.
                let height = (amount * 94 / self.most()).max(3);
                top = top.saturating_sub(height);
                bars.push(Bar {
                    x: position * 10 + 2,
                    top,
                    height,
                    tone,
                    label: format!("{}: {amount} {told}", month.name),
                });
            }
        }
        bars
    }
}
