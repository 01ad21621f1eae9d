//! A letter to the person who asked, to print or as plain text.

use askama::Template;

use super::{Frame, Page, render, session::Visitor};
use crate::{
    doors::api::{
        extract::Path,
        reply::{PLAIN_TEXT, attachment},
    },
    model::{
        name_of,
        words::letters::{Letter, LetterKind},
    },
    requests::register::letters,
};

#[derive(Template)]
#[template(path = "console/letter.html")]
struct LetterPage {
    frame: Frame,
    id: String,
    kind: String,
    letter: Letter,
    lacks_sender: bool,
}

pub async fn show(visitor: Visitor, Path((id, name)): Path<(String, String)>) -> Page {
    let (engine, (caller, request)) = (visitor.session.engine(), visitor.session.request(&id).await?);
    let kind: LetterKind = name.strip_suffix(".txt").unwrap_or(&name).parse()?;
    let letter = letters::one(engine, &caller.scope, &request, kind).await?;
    if name.ends_with(".txt") {
        return Ok(attachment(&format!("letter-{}.txt", name_of(&kind)), PLAIN_TEXT, letter.text()));
    }
    let sender = &engine.settings.sender;
    let lacks_sender = sender.organisation.is_none() || sender.contact.is_none();
    render(&LetterPage { frame: visitor.frame(kind.title()).await?, id, kind: name_of(&kind), letter, lacks_sender })
}
