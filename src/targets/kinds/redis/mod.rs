//! Keys in Redis or Valkey, on one server or in a cluster. Patterns are looked for with `SCAN`, which blocks no server.

mod node;
mod pattern;
mod rivals;
mod servers;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use redis::cmd;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::{
    node::Address,
    pattern::Pattern,
    rivals::{ByName, Rivals},
    servers::Servers,
};
use crate::{
    model::{
        count,
        error::{Error, Fault, Result},
        person::identifier::Identifier,
        target::{
            SecretRef,
            guard::Permit,
            searches::{Search, Searches},
        },
        words::targets::NOT_ALL_EXPORTED,
    },
    targets::{
        Answer, CallContext, Env, Items, Kind, Service, neighbours, secret_key,
        trace::{self, Event},
    },
};

const MOST_PATTERNS: usize = 50;
/// They are held in memory.
const MOST_KEYS: usize = 200_000;
const KEYS_IN_A_CALL: usize = 1000;
/// An application may write a key again while the others go.
const MOST_ROUNDS: usize = 3;

/// Keys in Redis or Valkey, on one server or in a cluster.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Redis {
    /// The Secret whose key url is redis:// or rediss://. Its ca.crt may be a private authority's certificate.
    pub secret_ref: SecretRef,
    /// A person's keys, such as `user:{subject_id}` or `session:{email}:*`. Each has one placeholder.
    #[serde(default)]
    pub keys: Vec<String>,
    /// More of the same, which are erased too, but which exports leave out. They are for sessions and tokens.
    #[serde(default)]
    pub secret_keys: Vec<String>,
}

impl Redis {
    fn patterns(&self) -> Result<Vec<Pattern>, Fault> {
        if !(1..=MOST_PATTERNS).contains(&(self.keys.len() + self.secret_keys.len())) {
            return Err(Fault::in_field("keys", format!("give 1 to {MOST_PATTERNS}, such as user:{{subject_id}}")));
        }
        let mut patterns = Vec::new();
        for (field, texts) in [("keys", &self.keys), ("secretKeys", &self.secret_keys)] {
            for (number, text) in texts.iter().enumerate() {
                patterns.push(Pattern::parse(text).map_err(|why| Fault::in_field(format!("{field}[{number}]"), why))?);
            }
        }
        Ok(patterns)
    }
}

#[async_trait]
impl Kind for Redis {
    fn validate(&self) -> Result<(), Fault> {
        self.patterns().map(drop)
    }

    fn searches(&self) -> Searches {
        Searches::These(
            self.patterns().iter().flatten().map(|pattern| Search::by(&pattern.text, &pattern.kind)).collect(),
        )
    }

    fn is_a_cache(&self) -> bool {
        true
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        let secret = env.secret(&self.secret_ref).await?;
        let authority = secret_key(&secret, &self.secret_ref, "ca.crt").ok();
        let address = Address::parse(&secret_key(&secret, &self.secret_ref, "url")?, authority.as_deref())?;
        let servers = Servers::connect(address, env.installation.allowed_hosts()).await?;
        let patterns = self.patterns()?;
        Ok(Box::new(Cache {
            env,
            spec: self,
            patterns,
            servers,
            left_to_others: 0,
            contested: ByName::new(),
            is_empty: false,
        }))
    }
}

struct Cache<'a> {
    env: Env<'a>,
    spec: &'a Redis,
    patterns: Vec<Pattern>,
    servers: Servers<'a>,
    /// Keys of the last search that fit the patterns, and are someone else's.
    left_to_others: u64,
    /// Those that may be the person's, and may be someone else's.
    contested: ByName,
    /// The last search of an erasure has found nothing.
    is_empty: bool,
}

struct Found {
    /// Its place among the servers.
    node: usize,
    /// The spelling by which it was found.
    name: String,
    is_secret: bool,
}

type Keys = BTreeMap<Vec<u8>, Found>;

/// The position of the node that has the key, if any has.
async fn holder_of(servers: &mut Servers<'_>, key: &str) -> Result<Option<usize>> {
    for (position, node) in servers.nodes.iter_mut().enumerate() {
        if let Some(exists) = node.has(key).await? {
            node.note(&format!("EXISTS {key}"), u8::from(exists));
            return Ok(exists.then_some(position));
        }
    }
    Err(Error::unavailable("no node of its cluster answers for a key"))
}

/// Each key, with the position of its node. One may come twice.
async fn scan(servers: &mut Servers<'_>, pattern: &str) -> Result<Vec<(Vec<u8>, usize)>> {
    let mut found = Vec::new();
    for (position, node) in servers.nodes.iter_mut().enumerate() {
        let (mut cursor, before) = (0_u64, found.len());
        loop {
            let mut command = cmd("SCAN");
            command.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(KEYS_IN_A_CALL);
            let (next, keys): (u64, Vec<Vec<u8>>) = node.run("SCAN", &command).await?;
            found.extend(keys.into_iter().map(|key| (key, position)));
            if found.len() > MOST_KEYS {
                return Err(Error::unavailable(format!("a pattern matches more than {MOST_KEYS} keys: check it")));
            }
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        node.note(&format!("SCAN MATCH {pattern}"), count((found.len() - before) as u64, "key"));
    }
    Ok(found)
}

impl Cache<'_> {
    async fn search(&mut self, context: &CallContext<'_>) -> Result<Keys> {
        let (person, mut keys) = (context.spelt(self.env.installation.phone_region()), Keys::new());
        for pattern in &self.patterns {
            let is_secret = self.spec.secret_keys.contains(&pattern.text);
            for name in person.spellings(&pattern.kind) {
                let found = match pattern.key(&name) {
                    Some(key) => {
                        Vec::from_iter(holder_of(&mut self.servers, &key).await?.map(|node| (key.into(), node)))
                    }
                    None => scan(&mut self.servers, &pattern.for_redis(&name)).await?,
                };
                for (key, node) in found {
                    keys.entry(key).or_insert_with(|| Found { node, name: name.clone(), is_secret }).is_secret |=
                        is_secret;
                }
            }
        }
        self.servers.check_at_rest().await?;

        let (Rivals { longer, shorter, apart }, fitting) = (rivals::of(&keys, &self.patterns, person), keys.len());
        let mut owners = self.env.known(longer.keys().cloned().collect()).await?;
        for name in longer.keys() {
            if !owners.contains(name) && self.has_a_key_of_its_own(name, &keys).await? {
                owners.insert(name.clone());
            }
        }
        for (name, theirs) in longer.iter().filter(|(name, _)| owners.contains(name)) {
            for key in theirs.iter().filter(|key| keys.remove(*key).is_some()) {
                let why = format!("{} {:?}", name.kind, name.value);
                trace::note(|| Event::Item { id: String::from_utf8_lossy(key).into(), matched: false, why });
            }
        }
        self.contested = self.of_known_people(apart, &keys).await?;
        for (name, theirs) in longer {
            let is_usual = |key: &Vec<u8>| {
                keys.get(key).is_some_and(|found| rivals::is_a_usual_extension(&found.name, &name.value))
            };
            let in_doubt = BTreeSet::from_iter(theirs.into_iter().filter(is_usual));
            if !in_doubt.is_empty() {
                self.contested.insert(name, in_doubt);
            }
        }
        let shorter = self.of_known_people(shorter, &keys).await?;
        if !shorter.is_empty() && !self.is_someone(context, &keys, &shorter).await? {
            self.contested.extend(shorter);
        }
        for (key, found) in &keys {
            trace::note(|| Event::Item {
                id: String::from_utf8_lossy(key).into(),
                matched: true,
                why: format!("{:?}", found.name),
            });
        }
        self.left_to_others = (fitting - keys.len()) as u64;
        Ok(keys)
    }

    async fn of_known_people(&self, mut rivals: ByName, keys: &Keys) -> Result<ByName> {
        rivals.retain(|_, theirs| theirs.iter().any(|key| keys.contains_key(key)));
        let known = self.env.known(rivals.keys().cloned().collect()).await?;
        rivals.retain(|name, _| known.contains(name));
        Ok(rivals)
    }

    /// Whether anyone has the name that was asked for, and it is not just a shorter one with a part of a key after it.
    async fn is_someone(&self, context: &CallContext<'_>, keys: &Keys, shorter: &ByName) -> Result<bool> {
        let has_a_key_alone = keys.keys().any(|key| !shorter.values().any(|theirs| theirs.contains(key)));
        let id = Identifier::new(Identifier::SUBJECT_ID, &context.profile.subject_id);
        let names = Vec::from_iter(context.profile.identifiers.iter().cloned().chain([id]));
        Ok(has_a_key_alone || !self.env.known(names).await?.is_empty())
    }

    /// For a name that Efface does not know: a key that cannot be the person's shows that someone has it.
    async fn has_a_key_of_its_own(&mut self, name: &Identifier, of_the_person: &Keys) -> Result<bool> {
        for pattern in self.patterns.iter().filter(|pattern| pattern.kind == name.kind) {
            let Some(key) = pattern.key(&name.value).filter(|key| !of_the_person.contains_key(key.as_bytes())) else {
                continue;
            };
            if holder_of(&mut self.servers, &key).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives how many were there.
    async fn unlink(&mut self, keys: &Keys, permit: &Permit) -> Result<u64> {
        let mut erased = 0;
        for (position, node) in self.servers.nodes.iter_mut().enumerate() {
            let own = Vec::from_iter(keys.iter().filter(|(_, found)| found.node == position).map(|(key, _)| key));
            for some in own.chunks(KEYS_IN_A_CALL) {
                erased += node.unlink(some, self.env.renew(permit).await?).await?;
            }
        }
        Ok(erased)
    }
}

#[async_trait]
impl Service for Cache<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        for node in &mut self.servers.nodes {
            node.run::<redis::Value>("SCAN", cmd("SCAN").arg(0).arg("COUNT").arg(1)).await?;
        }
        Ok(Vec::from_iter(
            (!self.servers.address.has_tls()).then(|| "Names and credentials are sent to it without TLS.".into()),
        ))
    }

    async fn preview(&mut self, context: &CallContext) -> Result<Answer> {
        let found = self.search(context).await?.len() as u64;
        Ok(neighbours::doubt(&Vec::from_iter(self.contested.keys().cloned()), context, found)
            .unwrap_or(Answer::Done(found)))
    }

    async fn export(&mut self, context: &CallContext, out: &Items) -> Result<()> {
        let mut keys = self.search(context).await?;
        keys.retain(|key, _| !self.contested.values().any(|theirs| theirs.contains(key)));
        if !self.contested.is_empty() {
            out.note(NOT_ALL_EXPORTED.into()).await?;
        }
        let (secret, open): (Vec<_>, Vec<_>) = keys.into_iter().partition(|(_, found)| found.is_secret);
        for (key, Found { node, .. }) in open {
            match values::read(&mut self.servers.nodes[node], &key).await {
                Ok(Some(item)) => out.send(item).await?,
                Ok(None) => {}
                Err(_) if self.servers.nodes[node].was_overrun() => {
                    self.servers.reconnect(node).await?;
                    out.send(values::too_large(&key)).await?;
                }
                Err(error) => return Err(error),
            }
        }
        if !secret.is_empty() {
            let keys = count(secret.len() as u64, "key");
            out.note(format!("Not included: {keys} with secrets, such as those of a signed-in session.")).await?;
        }
        Ok(())
    }

    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer> {
        let mut erased = 0;
        for _ in 0..MOST_ROUNDS {
            let keys = self.search(context).await?;
            if keys.is_empty() {
                self.is_empty = true;
                break;
            }
            let others = Vec::from_iter(self.contested.keys().cloned());
            if let Some(objection) = neighbours::objection(self.env, &others, context, keys.len() as u64).await? {
                return Ok(objection);
            }
            erased += self.unlink(&keys, permit).await?;
        }
        Ok(Answer::Done(erased))
    }

    /// A scan is of the whole server, so one that has just found nothing is not made again.
    async fn verify(&mut self, context: &CallContext) -> Result<Answer> {
        if self.is_empty { Ok(Answer::Done(0)) } else { self.preview(context).await }
    }

    fn warnings(&self) -> Vec<String> {
        let keys = count(self.left_to_others, "key");
        let warning = || {
            format!("Left as they are: {keys} that would fit this person's name, and fit someone else's longer one.")
        };
        Vec::from_iter((self.left_to_others > 0).then(warning))
    }
}
