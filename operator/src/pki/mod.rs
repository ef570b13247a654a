//! The operator's certificates: its own certificate authority, and the TLS server that runs under that authority.

mod authority;
mod tls;

pub use self::authority::{Authority, RENEWAL_INTERVAL};
pub use self::tls::TlsServer;
