//! The process's sockets and signals.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// How many connections may wait to be accepted. The kernel lowers this to its `somaxconn`.
const BACKLOG: u32 = 4096;

/// `[::]` means every address, also on a host without IPv6.
pub fn tcp(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let bound = match bind(address) {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    };
    bound.with_context(|| format!("cannot listen on {address} (choose another address with {flag})"))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// For the owner and the group. It takes the place of a socket that no one listens on any more.
pub async fn unix(path: &Path) -> anyhow::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        let _ = std::fs::remove_file(path);
    }
    let fault = || format!("cannot listen on --admin-socket {}", path.display());
    let listener = UnixListener::bind(path).with_context(fault)?;
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o660)).with_context(fault)?;
    Ok(listener)
}

/// Of the socket for the commands that talk to a sidecar. It is abstract, so it needs no directory, and is seen only
/// from the sidecar's own network namespace.
pub fn control_name(admin: SocketAddr) -> String {
    format!("\0pannier/{admin}")
}

/// Fires on SIGINT or SIGTERM.
pub fn stop_signal() -> io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
