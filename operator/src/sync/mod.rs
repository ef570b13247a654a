//! The sync server. Each sidecar opens one stream, proves which pod it is, and gets only that pod's assignment.

mod authenticate;
mod relay;
mod server;
mod session;

pub use self::server::Server;
