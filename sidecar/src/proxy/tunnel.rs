//! Carries an upgraded connection.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

/// Copies both ways until both sides have closed.
pub async fn join(client: OnUpgrade, application: OnUpgrade) {
    if let Ok((client, application)) = tokio::try_join!(client, application) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(application)).await;
    }
}
