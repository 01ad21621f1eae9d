//! What the brake asks, for a resource's status and for the console.

use crate::model::{brake::Question, count, inactivity::IdleTerms};

fn why(question: Question) -> &'static str {
    match question {
        Question::FirstUse => "It has not been confirmed yet.",
        Question::Widened => "It has been changed to take more than was confirmed.",
        Question::Restored => {
            "Efface's tables were restored, which loses the activity after the backup, so some of them may not be idle."
        }
        Question::Unusual => "That is far more than usual: check the clock, and whatever has changed the times.",
    }
}

pub fn would_erase(question: Question, due: u64, terms: &IdleTerms) -> String {
    let places = if terms.includes_targets { "in every store" } else { "in Efface's own tables" };
    let (subjects, period) = (count(due, "subject"), terms.erase_after.in_words());
    format!("The policy would now erase {subjects} {places}, for being idle for {period}, and waits. {}", why(question))
}
