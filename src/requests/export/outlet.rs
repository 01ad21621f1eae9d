//! Sending a download on in chunks, while it is still being written.

use std::{
    io::Write,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::{
    engine::lock,
    model::error::{Error, Result},
};

pub const CHUNK_BYTES: usize = 64 * 1024;
pub const CHUNKS_AHEAD: usize = 4;
const SLOWEST_READER: Duration = Duration::from_secs(60);

/// Collects what the renderers write, until it is sent on.
#[derive(Clone, Default)]
pub struct Buffer(Arc<Mutex<Vec<u8>>>);

impl Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub struct Outlet {
    pub buffer: Buffer,
    chunks: mpsc::Sender<Result<Bytes>>,
}

impl Outlet {
    /// With the end that the client reads from.
    pub fn new() -> (Self, mpsc::Receiver<Result<Bytes>>) {
        let (chunks, received) = mpsc::channel(CHUNKS_AHEAD);
        (Self { buffer: Buffer::default(), chunks }, received)
    }

    pub async fn fail(self, error: Error) {
        let _ = self.chunks.send(Err(error)).await;
    }

    pub async fn send(&self, at_least: usize) -> Result<()> {
        if lock(&self.buffer.0).len() < at_least {
            return Ok(());
        }
        let chunk = std::mem::take(&mut *lock(&self.buffer.0));
        self.chunks
            .send_timeout(Ok(chunk.into()), SLOWEST_READER)
            .await
            .map_err(|_| Error::unavailable("the download was abandoned"))
    }
}
