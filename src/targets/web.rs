//! Sending one HTTP request to a target, within the limits that all targets have. No redirect is followed.

use std::sync::LazyLock;

use reqwest::{RequestBuilder, StatusCode, header::HeaderMap};

use super::CALL_TIMEOUT;
use crate::{
    engine::trust,
    model::error::{Error, Result, chain},
};

const MOST_REPLY_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub fn client() -> Result<reqwest::Client> {
    static CLIENT: LazyLock<Result<reqwest::Client>> = LazyLock::new(|| {
        let client = trust::http_client().no_proxy().timeout(CALL_TIMEOUT);
        client.build().map_err(|error| Error::internal(format!("cannot make an HTTP client: {}", chain(&error))))
    });
    CLIENT.clone()
}

/// The URL is left out, since it may hold a name.
fn failed(error: reqwest::Error) -> Error {
    if error.is_timeout() {
        return Error::unavailable("it did not answer in time");
    }
    Error::unavailable(format!("cannot reach it: {}", chain(&error.without_url())))
}

pub async fn send(request: RequestBuilder) -> Result<Reply> {
    let mut response = request.send().await.map_err(failed)?;
    let mut reply = Reply { status: response.status(), headers: response.headers().clone(), body: Vec::new() };
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        reply.body.extend_from_slice(&chunk);
        if reply.body.len() > MOST_REPLY_BYTES {
            return Err(Error::unavailable("its reply is over 4 MiB"));
        }
    }
    Ok(reply)
}
