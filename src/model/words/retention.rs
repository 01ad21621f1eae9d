//! What the brake asks, for a resource's status and for the console.

use crate::model::{
    count,
    rules::{
        Rules,
        brake::Question,
        expiry::{ExpiryTally, Lifetime, TableTally},
        inactivity::IdleTerms,
    },
    target::Target,
};

fn why(question: Question) -> &'static str {
    match question {
        Question::FirstUse => "It has not been confirmed yet.",
        Question::Widened => "It has been changed, and may take more than was confirmed.",
        Question::Restored => {
            "Efface's tables were restored, which loses the activity after the backup, so some of them may not be idle."
        }
        Question::Moved => "Its Secret names another server or database than the one that was confirmed.",
        Question::Unusual => "That is far more than usual: check the clock, and whatever has changed the times.",
    }
}

pub fn would_erase(question: Question, due: u64, terms: &IdleTerms) -> String {
    let places = if terms.includes_targets { "in every store" } else { "in Efface's own tables" };
    let (subjects, period) = (count(due, "subject"), terms.erase_after.in_words());
    format!("The policy would now erase {subjects} {places}, for being idle for {period}, and waits. {}", why(question))
}

/// For a tally of what would be done.
pub fn would_expire(question: Question, due: &ExpiryTally) -> String {
    const MOST_NAMED: usize = 6;
    let changing = due.0.iter().filter(|(_, table)| table.deleted + table.masked > 0);
    let mut tables = Vec::from_iter(changing.map(|(name, table)| format!("{name}: {}", changes(table))));
    if tables.len() > MOST_NAMED {
        tables.truncate(MOST_NAMED);
        tables.push("and more".into());
    }
    let details = if tables.is_empty() { String::new() } else { format!(" ({})", tables.join("; ")) };
    format!(
        "Expiry would now take {} for being too old{details}, and waits. {}",
        count(due.expired(), "row"),
        why(question)
    )
}

/// "2 deleted, 1 masked"
pub fn changes(table: &TableTally) -> String {
    let parts = [(table.deleted, "deleted"), (table.masked, "masked")].into_iter().filter(|(rows, _)| *rows > 0);
    Vec::from_iter(parts.map(|(rows, what)| format!("{rows} {what}"))).join(", ")
}

/// A sentence for each reason why a table's rows are past their time and stay, where a person could do something.
pub fn stuck(name: &str, table: &TableTally) -> Vec<String> {
    let rows = |number| format!("{} of {name}", count(number, "row"));
    let referrers = Vec::from_iter(table.blocked_by.iter().map(String::as_str)).join(", ");
    let reasons = [
        (
            table.blocked,
            format!(
                "cannot expire, since rows of {referrers} refer to them. If those should go with them, list them with `through`"
            ),
        ),
        (table.failed, "could not be expired, since the server refused".into()),
        (table.undated, "cannot expire, since their time is a placeholder, or a number that is no time".into()),
    ];
    reasons
        .into_iter()
        .filter(|(number, _)| *number > 0)
        .map(|(number, why)| format!("{} {why}.", rows(number)))
        .collect()
}

/// For the entries that ask for expiry, and that no policy gives a period.
pub fn without_a_period(target: &Target, rules: &Rules) -> Vec<String> {
    let tables = target.tables().iter();
    let idle = tables.filter(|table| table.expire && Lifetime::of(table, rules).is_none());
    let described = idle.map(|table| {
        let purpose = table.purpose.as_deref().unwrap_or_default();
        format!("No row of {} expires, since no RetentionPolicy gives {purpose} an expireAfter.", table.label())
    });
    described.collect()
}

pub fn undeclared(purpose: &str) -> String {
    format!("no RetentionPolicy has the purpose {purpose}: check its spelling, or declare a policy for it")
}
