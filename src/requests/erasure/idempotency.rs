//! Recognising a request that has been made before, by the key that its asker gave it.

use std::collections::BTreeSet;

use super::document::{find, find_all, of_subject};
use crate::{
    engine::Engine,
    model::{
        error::Result,
        person::{
            identifier::{Identifier, NormalForm, Shape},
            names::check_text,
        },
        request::{Mode, erasure::Options},
        time::Millis,
    },
    people::{self, Resolved},
};

/// An asker's key, with the name that they ask for.
pub struct IdempotencyKey<'a> {
    engine: &'a Engine,
    scope: &'a str,
    key: &'a str,
    name: &'a Identifier,
    /// None for a subject id or a ref, which has one spelling.
    form: Option<NormalForm>,
    /// What sets an erasure of some purposes apart from others under the same key.
    purposes: String,
}

impl<'a> IdempotencyKey<'a> {
    pub fn new(engine: &'a Engine, scope: &'a str, key: &'a str, name: &'a Identifier) -> Result<Self> {
        check_text("idempotency_key", key, 256)?;
        let form = name.is_proper().then(|| name.normal_form()).transpose()?;
        Ok(Self { engine, scope, key, name, form, purposes: String::new() })
    }

    pub fn only_for(self, purposes: &BTreeSet<String>) -> Self {
        Self { purposes: purposes.iter().flat_map(|purpose| [" ", purpose]).collect(), ..self }
    }

    fn id(&self, spelling: &str, mode: Mode, preview: bool) -> String {
        let kind_of_request = format!("{mode:?} {preview}{}", self.purposes);
        self.engine.keys.pseudonym(&["idempotent", self.scope, self.key, &self.name.kind, spelling, &kind_of_request])
    }

    /// The same key, name and mode give the same id.
    pub async fn request_id(&self, options: &Options) -> Result<String> {
        let id_for = |spelling: &str| self.id(spelling, options.mode, options.preview);
        let Some(form) = &self.form else { return Ok(id_for(&self.name.value)) };
        // Version 0.1.0 went by a form in which two people's phone numbers can be the same, and its batches may be run again.
        let (id, earlier_id) = (id_for(&form.exact()), id_for(&form.as_written));
        let was_made_earlier = id != earlier_id && find(self.engine, self.scope, &earlier_id).await?.is_some();
        Ok(if was_made_earlier { earlier_id } else { id })
    }

    /// Every text that `request_id` may have been given for this name.
    fn spellings(&self) -> BTreeSet<String> {
        let Some(form) = &self.form else { return [self.name.value.clone()].into() };
        let region = self.engine.settings.phone_region;
        let mut spellings = form.spellings(region);
        for text in spellings.clone().iter().filter(|_| form.shape != Shape::Text) {
            let forms = [Shape::International, Shape::Digits, Shape::National].map(|shape| form.respelled(text, shape));
            spellings.extend(forms.iter().filter(|other| other.is_same(form, region)).map(NormalForm::exact));
        }
        spellings
    }

    pub fn batch(&self) -> String {
        self.engine.keys.pseudonym(&[&format!("batch{}", self.purposes), self.scope, self.key])
    }

    /// When an erasure was first asked for under the key: of this name, in whatever mode and spelling, or by any other
    /// name of someone who has had this one.
    pub async fn first_asked_at(&self, whom: &Resolved) -> Result<Option<Millis>> {
        let spellings = self.spellings();
        let in_every_mode = |spelling: &String| Mode::ALL.map(|mode| self.id(spelling, mode, false));
        let ids: Vec<String> = spellings.iter().flat_map(in_every_mode).collect();
        let mut requests = find_all(self.engine, self.scope, &ids).await?;

        let mut subjects = BTreeSet::from([whom.subject_ref.clone()]);
        if let Some(form) = &self.form {
            let owners = people::owners(self.engine, self.scope, form).await?;
            subjects.extend(owners.into_iter().map(|owner| owner.life.subject_ref));
        }
        let batch = Some(self.batch());
        for subject in &subjects {
            let theirs = of_subject(self.engine, self.scope, subject).await?;
            requests.extend(theirs.into_iter().filter(|request| request.batch == batch && !request.options.preview));
        }
        Ok(requests.iter().map(|request| request.created_at).min())
    }
}
