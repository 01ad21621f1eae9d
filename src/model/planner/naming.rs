//! What the names of tables and columns suggest. Drafts and warnings go by these guesses, and a person checks them.

use super::catalog::{Column, Kind, Table};
use crate::model::person::identifier::Identifier;

const OWNERS: &str = "user customer owner author account member person client buyer recipient subscriber profile \
    patient guest uid username";
const ACTORS: &str = "by manager approver reviewer moderator assignee assigned agent rep supervisor boss editor \
    handler staff employee admin operator referrer inviter reports mentor creator updater modifier \
    last create created write update updated modified deleted closed locked resolved approved reviewed verified";
const GROUPS: &str = "organization organisation org company team workspace tenant group project";
const RECORDS_OF_WORK: [&str; 8] = ["note", "log", "event", "history", "status", "change", "audit", "approval"];
const SECRETS: &str = "password passwd pwd pass secret token salt otp totp apikey";
const POSSESSIONS: [&str; 7] = ["address", "profile", "contact", "card", "avatar", "setting", "preference"];

/// `approvedBy_id` gives `approved`, `by` and `id`.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower_case = false;
    for letter in name.chars() {
        if letter.is_uppercase() && after_lower_case {
            spaced.push(' ');
        }
        after_lower_case = letter.is_lowercase();
        spaced.push(if letter.is_alphabetic() { letter } else { ' ' });
    }
    spaced.to_lowercase().split_whitespace().map(str::to_owned).collect()
}

fn is_among(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// The words of a reference, without a final `id`.
fn stem(column: &str) -> Vec<String> {
    let mut words = words(column);
    if words.len() > 1 && words.last().is_some_and(|last| is_among(last, "id uuid fk")) {
        words.pop();
    }
    words
}

/// What one row of a table is called: `auth_users` gives `user`.
fn row_noun(table: &str) -> String {
    let last = words(table).pop().unwrap_or_default();
    let endings = [("ies", "y"), ("sses", "ss"), ("ss", "ss"), ("us", "us"), ("s", "")];
    endings.iter().find_map(|(plural, one)| Some(format!("{}{one}", last.strip_suffix(plural)?))).unwrap_or(last)
}

/// The column says who acted on a row, or who serves it.
pub fn is_actor(column: &str) -> bool {
    stem(column).iter().any(|word| is_among(word, ACTORS))
}

/// The column says whose a row is.
pub fn is_owner(column: &str, subject_table: &str) -> bool {
    is_named_after(column, subject_table)
        || !is_actor(column) && stem(column).last().is_some_and(|last| is_among(last, OWNERS))
}

/// A message is its sender's, whereas in a notification the sender only set it off.
pub fn is_writer(column: &str, table: &str) -> bool {
    is_among(&row_noun(table), "message chat")
        && stem(column).first().is_some_and(|first| is_among(first, "sender from"))
}

/// `order_id` is named after `orders`, and `last_order_id` is not.
pub fn is_named_after(column: &str, table: &str) -> bool {
    let (stem, noun) = (stem(column).concat(), row_noun(table));
    let whole = words(table).concat();
    !stem.is_empty() && (stem == noun || stem == whole || Some(stem.as_str()) == whole.strip_suffix('s'))
}

/// `order_lines` is named as a part of `orders`.
pub fn is_part_of(table: &str, whole: &str) -> bool {
    let noun = row_noun(whole);
    !noun.is_empty() && words(table).iter().any(|word| word.starts_with(&noun))
}

/// `user_id` and `approved_by` are named like references, and `user` and `user_agent` are not.
pub fn is_a_reference(column: &str) -> bool {
    let words = words(column);
    words.last().is_some_and(|last| words.len() > 1 && is_among(last, "id uuid by") || is_among(last, "uid userid"))
}

/// Each of its rows stands for a person.
pub fn is_of_people(table: &str) -> bool {
    is_among(&row_noun(table), OWNERS)
}

/// Each of its rows is shared by many people, whoever owns it.
pub fn is_of_groups(table: &str) -> bool {
    is_among(&row_noun(table), GROUPS)
}

/// In a payslip it says whose the row is, and in an order who served it.
pub fn is_staff(column: &str) -> bool {
    matches!(stem(column).as_slice(), [word] if is_among(word, "employee staff"))
}

/// `owner_id` beside `owner_type` can refer to any table.
pub fn is_polymorphic(column: &str, table: &Table) -> bool {
    let sibling = [stem(column), vec!["type".into()]].concat();
    table.columns.iter().any(|other| words(&other.name) == sibling)
}

/// Its rows record what staff did to something.
pub fn is_record_of_work(table: &str) -> bool {
    RECORDS_OF_WORK.iter().any(|ending| row_noun(table).ends_with(ending))
}

/// Each of its rows tends to be one person's.
pub fn is_possession(table: &str) -> bool {
    POSSESSIONS.iter().any(|ending| row_noun(table).ends_with(ending))
}

pub fn is_secret(column: &Column) -> bool {
    let words = words(&column.name);
    let ends_as = |kinds: &str, things: &str| matches!(words.as_slice(), [.., kind, thing] if is_among(kind, kinds) && is_among(thing, things));
    let is_named_so = words == ["key"]
        || ends_as("api private access session auth activation hashed", "key")
        || ends_as("recovery backup reset remember activation confirmation verification key", "code codes digest hash")
        || words.iter().any(|word| is_among(word, SECRETS)) && !ends_as("token", "type");
    [Kind::Text, Kind::Binary, Kind::BinaryUuid, Kind::Uuid, Kind::Json].contains(&column.kind) && is_named_so
}

pub struct LikelyIdentifier {
    pub kind: &'static str,
    /// It looks like that of whoever the row is about, unlike `gift_email` or `contact_phone`.
    pub is_the_rows_own: bool,
}

pub fn identifier_in(table: &str, column: &Column) -> Option<LikelyIdentifier> {
    let mut words = words(&column.name);
    let is_a_mailing_list =
        || ["newsletter", "mail", "subscriber"].iter().any(|word| table.to_lowercase().contains(word));
    if words == ["address"] && is_a_mailing_list() {
        words = vec!["email".into()];
    }
    if words.len() > 1 && words.last().is_some_and(|last| is_among(last, "address addr number no normalized canonical"))
    {
        words.pop();
    }
    let kind = match words.pop()?.as_str() {
        "email" | "mail" | "emailaddress" => Identifier::EMAIL,
        "phone" | "mobile" | "telephone" | "tel" | "cell" | "cellphone" | "msisdn" | "phonenumber" => Identifier::PHONE,
        _ => return None,
    };
    // As in `comment_author_email`.
    if words.len() > 1 && words[0] == row_noun(table) {
        words.remove(0);
    }
    let is_plain = |word: &String| is_among(word, OWNERS) || is_among(word, "e mobile cell home work billing primary");
    (column.kind == Kind::Text).then(|| LikelyIdentifier { kind, is_the_rows_own: words.iter().all(is_plain) })
}
