//! Sends and receives messages as lines of JSON. Every read and write has a deadline, so a dead stream is noticed.

use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_util::codec::{FramedRead, LinesCodec};

/// How often the operator repeats an assignment that has not changed.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// How long a stream may be silent before it counts as dead.
pub const SILENCE: Duration = Duration::from_secs(30);

/// The reading half of a stream.
pub struct Receiver<R> {
    lines: FramedRead<R, LinesCodec>,
}

impl<R: AsyncRead + Unpin> Receiver<R> {
    /// Reads messages from `stream`. A message of more than `limit` bytes is an error.
    pub fn new(stream: R, limit: usize) -> Self {
        Self { lines: FramedRead::new(stream, LinesCodec::new_with_max_length(limit)) }
    }

    /// Waits for the next message.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let line = timeout(SILENCE, self.lines.next()).await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(serde_json::from_str(&line.map_err(io::Error::other)?)?)
    }
}

/// Writes one message and flushes the stream.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    timeout(SILENCE, async {
        stream.write_all(&line).await?;
        stream.flush().await
    })
    .await?
}
