//! HTTP/1 messages as bytes, for tests of what a strict library would refuse to send or to read.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use crate::DEADLINE;

/// A request or a response, as a tolerant reader takes it. Each byte of its head is one character of these strings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    /// The method and the target of a request, or the status of a response.
    pub subject: String,
    /// The names are in lower case.
    pub fields: Vec<(String, String)>,
    /// Without its transfer codings.
    pub body: Vec<u8>,
}

impl Message {
    /// Returns `None` if the connection ends before the message does.
    pub async fn read(stream: &mut BufReader<TcpStream>) -> Option<Self> {
        let mut first_line = String::new();
        while first_line.is_empty() {
            first_line = read_line(stream).await?;
        }
        let words: Vec<_> = first_line.split(' ').filter(|word| !word.is_empty()).collect();
        let is_response = words[0].starts_with("HTTP/");
        let subject = if is_response { words[1].to_owned() } else { words[..2].join(" ") };
        let mut message = Self { subject, fields: read_fields(stream).await?, body: Vec::new() };

        let codings = message.field("transfer-encoding");
        if codings.ends_with("chunked") {
            message.body = read_chunks(stream).await?;
        } else if let Some(length) = message.values("content-length").first() {
            message.body = vec![0; length.parse().unwrap()];
            stream.read_exact(&mut message.body).await.ok()?;
        } else if is_response && !["101", "204", "304"].contains(&message.subject.as_str()) {
            stream.read_to_end(&mut message.body).await.ok()?;
        }
        if codings.starts_with("gzip") {
            let gzipped = std::mem::take(&mut message.body);
            flate2::read::GzDecoder::new(&gzipped[..]).read_to_end(&mut message.body).ok()?;
        }
        Some(message)
    }

    pub fn values(&self, name: &str) -> Vec<&str> {
        self.fields.iter().filter(|field| field.0 == name).map(|field| field.1.as_str()).collect()
    }

    /// All of the field's lines as one value, which is empty if there is no such field.
    pub fn field(&self, name: &str) -> String {
        self.values(name).join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}

async fn read_line(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line).await.ok()?;
    let line = line.strip_suffix(b"\n")?;
    Some(line.strip_suffix(b"\r").unwrap_or(line).iter().map(|byte| char::from(*byte)).collect())
}

async fn read_fields(stream: &mut BufReader<TcpStream>) -> Option<Vec<(String, String)>> {
    const BLANK: [char; 2] = [' ', '\t'];
    let mut fields: Vec<(String, String)> = Vec::new();
    loop {
        let line = read_line(stream).await?;
        if line.is_empty() {
            return Some(fields);
        } else if line.starts_with(BLANK) {
            fields.last_mut()?.1 += &format!(" {}", line.trim_matches(BLANK));
        } else {
            let (name, value) = line.split_once(':')?;
            fields.push((name.trim_matches(BLANK).to_lowercase(), value.trim_matches(BLANK).into()));
        }
    }
}

async fn read_chunks(stream: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let size = usize::from_str_radix(read_line(stream).await?.split(';').next()?.trim(), 16).ok()?;
        if size == 0 {
            return read_fields(stream).await.map(|_| body);
        }
        let start = body.len();
        body.resize(start + size, 0);
        stream.read_exact(&mut body[start..]).await.ok()?;
        read_line(stream).await?;
    }
}

/// A client's connection.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn to(address: SocketAddr) -> Self {
        Self(BufReader::new(TcpStream::connect(address).await.unwrap()))
    }

    /// Sends the bytes of a request, and reads the response.
    pub async fn exchange(&mut self, request: impl AsRef<[u8]>) -> Message {
        let request = request.as_ref();
        self.0.write_all(request).await.unwrap();
        let response = timeout(DEADLINE, Message::read(&mut self.0)).await.ok().flatten();
        response.unwrap_or_else(|| panic!("no whole response to {}", request.escape_ascii()))
    }
}

/// An application that answers with bytes which the test chooses, and that remembers each request.
pub struct RawApplication {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<Message>>>,
    server: JoinHandle<()>,
}

impl RawApplication {
    /// `answer` is given the requests of one connection so far, and returns the response to the last of those requests.
    /// A response in HTTP/1.0 ends its connection.
    pub async fn start(answer: impl Fn(&[Message]) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let requests: Arc<Mutex<Vec<Message>>> = Arc::default();
        let shared = Arc::new((answer, Arc::clone(&requests)));
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let mut stream = BufReader::new(listener.accept().await.unwrap().0);
                let shared = Arc::clone(&shared);
                connections.spawn(async move {
                    let (answer, requests) = &*shared;
                    let mut own_requests = Vec::new();
                    while let Some(request) = Message::read(&mut stream).await {
                        requests.lock().unwrap().push(request.clone());
                        own_requests.push(request);
                        let response = answer(&own_requests);
                        if stream.write_all(&response).await.is_err() || response.starts_with(b"HTTP/1.0") {
                            break;
                        }
                    }
                });
            }
        });
        Self { address, requests, server }
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<Message> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

impl Drop for RawApplication {
    fn drop(&mut self) {
        self.server.abort();
    }
}

/// `data` as a body with `Transfer-Encoding: gzip, chunked`.
pub fn gzipped_chunks(data: &[u8]) -> Vec<u8> {
    let mut gzipped = Vec::new();
    flate2::read::GzEncoder::new(data, flate2::Compression::fast()).read_to_end(&mut gzipped).unwrap();
    let chunk = |piece: &[u8]| [format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat();
    gzipped.chunks(7).chain([&[][..]]).flat_map(chunk).collect()
}
