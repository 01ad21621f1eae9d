//! A step that only a person can do. Efface calls nothing: `erasure::steps` tells the owner, and waits for an attestation.

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    model::{
        error::{Fault, Result},
        target::{Target, guard::Permit, searches::Searches},
        words::targets::STEP_IN_AN_EXPORT,
    },
    targets::{Answer, CallContext, Env, Items, Kind, Service},
};

const LONGEST_INSTRUCTIONS: usize = 4000;
const LONGEST_OWNER: usize = 254;

/// A step that only a person can do.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Manual {
    /// What to do, in up to 4,000 characters. The step's page in the console says whose data is meant.
    pub instructions: String,
    /// Who does it. If this is an email address and mail is set up, they get a link and a reminder.
    pub owner: String,
}

impl Manual {
    pub fn of(target: &Target) -> Option<Self> {
        target.kind.spec_of("manual")
    }

    /// None if the owner is no email address.
    pub fn address(&self) -> Option<&str> {
        Some(self.owner.trim()).filter(|owner| owner.parse::<lettre::Address>().is_ok())
    }
}

#[async_trait]
impl Kind for Manual {
    fn validate(&self) -> Result<(), Fault> {
        if self.instructions.trim().is_empty() || self.instructions.chars().count() > LONGEST_INSTRUCTIONS {
            return Err(Fault::in_field(
                "instructions",
                format!("say what to do, in up to {LONGEST_INSTRUCTIONS} characters"),
            ));
        }
        let owner = self.owner.trim();
        if owner.is_empty() || owner.len() > LONGEST_OWNER || owner.contains(char::is_control) {
            return Err(Fault::in_field(
                "owner",
                format!("say who does it, on one line of up to {LONGEST_OWNER} bytes"),
            ));
        }
        if owner.contains('@') && self.address().is_none() {
            return Err(Fault::in_field("owner", "give one bare address, such as records@example.com"));
        }
        Ok(())
    }

    fn searches(&self) -> Searches {
        Searches::ByAnyName
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        Ok(Box::new(Step { spec: self, env }))
    }
}

struct Step<'a> {
    spec: &'a Manual,
    env: Env<'a>,
}

#[async_trait]
impl Service for Step<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        let installation = self.env.installation;
        let warning = if !installation.sends_mail() {
            "This installation sends no mail, so its owner has to look at the console's page Steps."
        } else if self.spec.address().is_none() {
            "Its owner is no email address, so they have to look at the console's page Steps."
        } else if !installation.has_a_public_url() {
            "The link in its owner's mail has no host: set --public-url."
        } else {
            return Ok(vec![]);
        };
        Ok(vec![warning.into()])
    }

    async fn preview(&mut self, _: &CallContext) -> Result<Answer> {
        Ok(Answer::ByHand)
    }

    async fn export(&mut self, _: &CallContext, out: &Items) -> Result<()> {
        out.note(STEP_IN_AN_EXPORT.into()).await
    }

    async fn erase(&mut self, _: &CallContext, _: &Permit) -> Result<Answer> {
        Ok(Answer::ByHand)
    }
}
