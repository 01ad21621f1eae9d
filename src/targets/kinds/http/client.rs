//! Sending a request with its credential, renewing a token that has expired, and waiting when the service says so.

use std::time::{Duration, UNIX_EPOCH};

use reqwest::{
    StatusCode,
    header::{DATE, RETRY_AFTER},
};

use super::{auth::Credential, request::Request};
use crate::{
    model::{
        error::{Error, Result},
        target::guard::Permit,
        time::{DAY, MINUTE, Millis, SECOND},
    },
    targets::{
        Env, hosts,
        trace::{self, Event},
        web::{self, Reply},
    },
};

/// A longer wait ends the attempt, and the request comes back when it is over. A short one is sat out, or a search of many
/// pages would never get past a rate limit.
const LONGEST_WAIT: Millis = MINUTE;
const MOST_WAITING: Millis = 5 * MINUTE;
const MOST_TRIES: u32 = 4;

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Search,
    /// The permit is renewed each time that the request is sent.
    Erasure(&'a Permit),
}

pub struct Client<'a> {
    env: Env<'a>,
    pub credential: Credential<'a>,
    waited: Millis,
}

/// The end of the wait that `Retry-After` asks for, at most a day from now. A date is read by the service's own clock.
pub fn not_before(reply: &Reply, now: Millis) -> Option<Millis> {
    let text = |name| Some(reply.headers.get(name)?.to_str().ok()?.trim());
    let time = |name| {
        Some(httpdate::parse_http_date(text(name)?).ok()?.duration_since(UNIX_EPOCH).ok()?.as_millis() as Millis)
    };
    let wait = match text(RETRY_AFTER)?.parse::<f64>() {
        Ok(seconds) => (seconds * 1000.0) as Millis,
        Err(_) => time(RETRY_AFTER)? - time(DATE).unwrap_or(now),
    };
    Some(now + wait.clamp(0, DAY))
}

impl<'a> Client<'a> {
    pub fn new(env: Env<'a>, credential: Credential<'a>) -> Self {
        Self { env, credential, waited: 0 }
    }

    /// Gives the reply whatever its status, unless that says to come back later.
    pub async fn send(&mut self, request: &Request, purpose: Purpose<'_>) -> Result<Reply> {
        let (mut tries, mut has_new_token) = (0, false);
        loop {
            let reply = self.send_once(request, purpose).await?;
            if reply.status == StatusCode::UNAUTHORIZED && !has_new_token && self.credential.give_up_token() {
                has_new_token = true;
                continue;
            }
            let now = self.env.now();
            let asked_for = not_before(&reply, now);
            let is_busy = match reply.status {
                StatusCode::TOO_MANY_REQUESTS => true,
                StatusCode::ACCEPTED => matches!(purpose, Purpose::Search),
                status => asked_for.is_some() && (status.is_client_error() || status.is_server_error()),
            };
            if !is_busy {
                return Ok(reply);
            }
            let wait = asked_for.map_or(SECOND << tries, |time| time - now);
            tries += 1;
            self.waited += wait;
            if wait > LONGEST_WAIT || self.waited > MOST_WAITING || tries == MOST_TRIES {
                let message = format!("it answered HTTP {}, and asks for a wait", reply.status.as_u16());
                return Err(Error { not_before: Some(now + wait), ..Error::unavailable(message) });
            }
            tokio::time::sleep(Duration::from_millis(wait.unsigned_abs())).await;
            has_new_token = false;
        }
    }

    async fn send_once(&mut self, request: &Request, purpose: Purpose<'_>) -> Result<Reply> {
        let url = hosts::checked_url(self.env.installation.allowed_hosts(), request.url.as_str())?;
        let mut headers = request.headers.clone();
        headers.extend(self.credential.header(self.env.now()).await?);
        let mut call = web::client()?.request(request.method.clone(), url).headers(headers);
        if let Some(body) = &request.body {
            call = call.body(body.clone());
        }
        if let Purpose::Erasure(permit) = purpose {
            self.env.renew(permit).await?;
        }
        let reply = web::send(call).await;
        trace::note(|| Event::Call {
            call: request.to_string(),
            status: reply.as_ref().map_or("no answer".into(), |reply| reply.status.to_string()),
        });
        reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
        let noon = "Fri, 25 Dec 2026 12:00:00 GMT";
        for (retry_after, expected) in [
            ("120", Some(120_000)),
            ("0.5", Some(500)),
            ("-3", Some(0)),
            ("99999999999999999999", Some(DAY)),
            ("Fri, 25 Dec 2026 12:01:30 GMT", Some(90_000)),
            ("Thu, 24 Dec 2026 12:00:00 GMT", Some(0)),
            ("soon", None),
        ] {
            let headers = [(RETRY_AFTER, retry_after.parse().unwrap()), (DATE, noon.parse().unwrap())];
            let reply =
                Reply { status: StatusCode::TOO_MANY_REQUESTS, headers: headers.into_iter().collect(), body: vec![] };
            assert_eq!(not_before(&reply, 7).map(|time| time - 7), expected, "{retry_after}");
        }
    }
}
