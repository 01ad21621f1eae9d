//! What a kind implements that is asked by name and has no tables, what it is told, and what it can answer.
//!
//! `by_name` makes a `Connector` of it.

use std::collections::BTreeSet;

use async_trait::async_trait;

use super::{
    Env, Items,
    connector::{Blank, Notebook},
};
use crate::model::{
    error::{Fault, Result},
    person::{identifier::Identifier, names::SubjectRef, phone::Region, spelling::Spelt, subject::Profile},
    request::Mode,
    rules::ground::Protection,
    target::{
        guard::{Permit, RowDoubt},
        searches::Searches,
    },
    time::Millis,
};

/// The spec of one kind of target.
#[async_trait]
pub trait Kind: Send + Sync {
    /// What can be told to be wrong without calling anything. A message starts with the field that it is about.
    fn validate(&self) -> Result<(), Fault>;

    /// It is asked only of a spec that is valid.
    fn searches(&self) -> Searches;

    /// Other targets can fill it again, so unless it has an order it goes after them.
    fn is_a_cache(&self) -> bool {
        false
    }

    /// Every host has to pass `hosts::check` before it is connected to.
    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>>;
}

/// One attempt's access to a store. It is asked about a person only if their names can fill one of its searches.
#[async_trait]
pub trait Service: Send + Sync {
    /// Whether it can be reached and is as declared. Gives warnings.
    async fn check(&mut self) -> Result<Vec<String>>;
    async fn preview(&mut self, context: &CallContext) -> Result<Answer>;
    async fn export(&mut self, context: &CallContext, items: &Items) -> Result<()>;
    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer>;

    /// Counts what is left after an erasure.
    async fn verify(&mut self, context: &CallContext) -> Result<Answer> {
        self.preview(context).await
    }

    /// What the answers so far do not cover. These go into the certificate, so they name nobody.
    fn warnings(&self) -> Vec<String> {
        vec![]
    }

    /// For a service that notes each item in its memo: how many the request had erased, as of the last search.
    fn erased_in_all(&self) -> Option<u64> {
        None
    }
}

/// Whom a call is about, and for which request.
#[derive(Clone, Copy)]
pub struct CallContext<'a> {
    pub request_id: &'a str,
    pub subject_ref: &'a SubjectRef,
    pub profile: &'a Profile,
    /// Other ways in which the profile's identifiers have been written.
    pub spellings: &'a [Identifier],
    pub mode: Option<Mode>,
    /// Those of an erasure that is not of the whole person.
    pub purposes: Option<&'a BTreeSet<String>>,
    /// The profile has identifiers that an earlier call for the same request left out.
    pub is_widened: bool,
    /// The doubts despite which a person has said to erase.
    pub confirmed: &'a BTreeSet<RowDoubt>,
    pub notebook: &'a dyn Notebook,
}

impl<'a> CallContext<'a> {
    pub fn new(request_id: &'a str, subject_ref: &'a SubjectRef, profile: &'a Profile) -> Self {
        static NO_DOUBTS: BTreeSet<RowDoubt> = BTreeSet::new();
        Self {
            request_id,
            subject_ref,
            profile,
            spellings: &[],
            mode: None,
            purposes: None,
            is_widened: false,
            confirmed: &NO_DOUBTS,
            notebook: &Blank,
        }
    }

    pub fn spelt(&self, region: Option<Region>) -> Spelt<'a> {
        Spelt { names: self.profile, also: self.spellings, region }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// With the number of items found or erased.
    Done(u64),
    /// Ask again after this long.
    Later(Millis),
    /// The store keeps what is left, or a hold on someone else does. This call has erased the rest.
    Kept { protection: Protection, erased: u64 },
    /// What it has found may be someone else's, so it erases nothing until a person has confirmed that.
    InDoubt { found: u64, doubts: BTreeSet<RowDoubt> },
    /// It cannot search by the names that it was given.
    CannotSearch,
    /// Only a person can search it and erase from it.
    ByHand,
}
