//! A request can find proof that a database counts its own ids where no check of the target would. This carries it to
//! the target's status.

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        request::erasure::Erasure,
        target::{guard::RowDoubt, target_state::TargetErasure},
    },
};

/// Named after the target. It only says where to look, so it needs no removing.
#[derive(Serialize, Deserialize)]
struct ForeignIds {
    /// The last request that has found such proof.
    request: String,
}

impl Document for ForeignIds {
    const KIND: &'static str = "foreign-ids";
}

fn has_proof(target: &TargetErasure) -> bool {
    target.row_doubts().contains(&RowDoubt::IdsNotShared)
}

/// After a turn, with the target as that has left it.
pub(super) async fn note(engine: &Engine, erasure: &Erasure, target: &TargetErasure) -> Result<()> {
    if has_proof(target) && !erasure.options.preview {
        let doc = Doc::new(&erasure.caller.scope, &target.name, ForeignIds { request: erasure.id.clone() });
        engine.write(&[doc.overwrite(&engine.keys)]).await?;
        engine.note_news();
    }
    Ok(())
}

/// The id of a request that waits for that reason, if there is one.
pub async fn waiting_request(engine: &Engine, scope: &str, target: &str) -> Result<Option<String>> {
    let Some(doc) = engine.doc::<ForeignIds>(scope, target).await? else { return Ok(None) };
    let request = engine.doc::<Erasure>(scope, &doc.body.request).await?;
    let waits = request.is_some_and(|request| request.body.target(target).is_some_and(has_proof));
    Ok(waits.then_some(doc.body.request))
}
