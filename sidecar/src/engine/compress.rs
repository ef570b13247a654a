//! Compresses stored bodies in the background, one at a time, so that no request waits for a compression.

use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::request::CacheRequest;
use crate::policy::coding::{Coding, MIN_SIZE};
use crate::store::{Content, Entry, Store};

/// How many bodies may wait to be compressed.
const QUEUE: usize = 256;

#[derive(Clone)]
pub struct Compressor {
    queue: mpsc::Sender<(Weak<Entry>, Coding)>,
}

/// A stored body in one content coding.
pub struct Compressed {
    pub coding: Coding,
    pub bytes: Bytes,
}

/// The codings that the client would like the cache to apply, best first.
pub fn wanted_by(request: &CacheRequest) -> impl Iterator<Item = Coding> + use<> {
    let may_transform = !request.facts.directives.no_transform;
    Coding::accepted(&request.message.headers).filter(move |_| may_transform)
}

impl Compressor {
    pub fn start(store: Arc<Store>) -> Self {
        let (queue, mut jobs) = mpsc::channel::<(Weak<Entry>, Coding)>(QUEUE);
        tokio::spawn(async move {
            while let Some((entry, coding)) = jobs.recv().await {
                let Some(entry) = entry.upgrade() else { continue };
                let Content::Memory(original) = entry.content.clone() else { continue };
                let original_len = original.len();
                if let Ok(Ok(data)) = spawn_blocking(move || compress(&original, coding)).await
                    && data.len() < original_len
                {
                    store.add_encoded(&entry, coding, data).await;
                }
            }
        });
        Self { queue }
    }

    /// The best compressed form that is ready for this client. If a better form is not ready, it is made for the next.
    pub fn best_ready(&self, request: &CacheRequest, entry: &Arc<Entry>) -> Option<Compressed> {
        let mut codings = entry.head.is_compressible.then(|| wanted_by(request))?.peekable();
        self.request(entry, *codings.peek()?);
        codings.find_map(|coding| Some(Compressed { coding, bytes: entry.encoded(coding).get()?.clone() }))
    }

    /// Has the body compressed once, if it is worth compressing. When the queue is full, a later request asks again.
    pub fn request(&self, entry: &Arc<Entry>, coding: Coding) {
        let is_claimed = &entry.encoded(coding).is_claimed;
        if !is_claimed.load(Ordering::Relaxed)
            && entry.head.is_compressible
            && matches!(&entry.content, Content::Memory(original) if original.len() as u64 >= MIN_SIZE)
            && let Ok(place) = self.queue.try_reserve()
            && !is_claimed.swap(true, Ordering::Relaxed)
        {
            place.send((Arc::downgrade(entry), coding));
        }
    }
}

/// Uses middling levels, because the higher ones cost many times the CPU, which a sidecar shares with its application.
fn compress(original: &[u8], coding: Coding) -> io::Result<Vec<u8>> {
    match coding {
        Coding::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
            encoder.write_all(original)?;
            encoder.finish()
        }
        Coding::Brotli => {
            let mut encoder = brotli::CompressorWriter::new(Vec::new(), 4096, 5, 20);
            encoder.write_all(original)?;
            Ok(encoder.into_inner())
        }
        Coding::Zstd => zstd::bulk::compress(original, 6),
    }
}
