//! Where a request keeps its journal and its sealed memo for one target. Both go when the target is settled.

use super::{
    Write,
    control::{DocKey, Document},
    subjects::destroy_secret,
};
use crate::model::target::journal::Journal;

impl Document for Journal {
    const KIND: &'static str = "row-progress";
}

pub fn journal_name(request: &str, target: &str) -> String {
    format!("{request}#{target}")
}

pub fn memo_name(request: &str, target: &str) -> String {
    format!("rows#{request}#{target}")
}

pub fn destroy(scope: &str, request: &str, target: &str) -> [Write; 2] {
    [DocKey::of::<Journal>(scope, &journal_name(request, target)).delete(), destroy_secret(&memo_name(request, target))]
}
