//! Compresses stored bodies, one at a time and with no request waiting.

use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::policy::coding::{Coding, MIN_SIZE};
use crate::store::{Content, Entry, Store};

const QUEUE: usize = 256;

pub(super) struct Compressor(mpsc::Sender<(Weak<Entry>, Coding)>);

impl Compressor {
    pub fn start(store: Arc<Store>) -> Self {
        let (queue, mut jobs) = mpsc::channel::<(Weak<Entry>, Coding)>(QUEUE);
        tokio::spawn(async move {
            while let Some((entry, coding)) = jobs.recv().await {
                let Some(entry) = entry.upgrade() else { continue };
                let Content::Memory(plain) = entry.content.clone() else { continue };
                let len = plain.len();
                if let Ok(Ok(data)) = spawn_blocking(move || compress(&plain, coding)).await
                    && data.len() < len
                {
                    store.add_encoded(&entry, coding, data).await;
                }
            }
        });
        Self(queue)
    }

    /// Has the body compressed, once, if it suits. With the queue full, that is left to a later request.
    pub fn request(&self, entry: &Arc<Entry>, coding: Coding) {
        let is_claimed = &entry.encoded(coding).is_claimed;
        if !is_claimed.load(Ordering::Relaxed)
            && entry.head.is_compressible
            && matches!(&entry.content, Content::Memory(plain) if plain.len() as u64 >= MIN_SIZE)
            && let Ok(place) = self.0.try_reserve()
            && !is_claimed.swap(true, Ordering::Relaxed)
        {
            place.send((Arc::downgrade(entry), coding));
        }
    }
}

/// Middling levels: the higher ones cost many times the CPU, which a sidecar shares with its application.
fn compress(plain: &[u8], coding: Coding) -> io::Result<Vec<u8>> {
    match coding {
        Coding::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
            encoder.write_all(plain)?;
            encoder.finish()
        }
        Coding::Brotli => {
            let mut encoder = brotli::CompressorWriter::new(Vec::new(), 4096, 5, 20);
            encoder.write_all(plain)?;
            Ok(encoder.into_inner())
        }
        Coding::Zstd => zstd::bulk::compress(plain, 6),
    }
}
