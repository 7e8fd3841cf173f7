//! systemd's notifications, watchdog and socket activation. Without systemd, these do nothing.

use anyhow::{Context, Result};
use listenfd::ListenFd;
use sd_notify::NotifyState;
use socket2::Socket;

pub(super) fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log::debug!("cannot notify the service manager: {error}");
    }
}

/// Runs on the thread that answers mail, so that systemd notices if that thread hangs.
pub(super) async fn feed_watchdog() {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        notify(NotifyState::Watchdog);
        tokio::time::sleep(timeout / 3).await;
    }
}

/// The listening sockets that were passed to us, with their `FileDescriptorName`.
pub(super) fn inherited_sockets() -> Result<Vec<(String, Socket)>> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let (mut names, mut passed, mut sockets) = (names.split(':'), ListenFd::from_env(), Vec::new());
    for at in 0..passed.len() {
        let tcp = passed.take_tcp_listener(at).map(|listener| listener.map(Socket::from));
        let socket = tcp
            .or_else(|_| passed.take_unix_listener(at).map(|listener| listener.map(Socket::from)));
        let socket = socket.context("socket activation: expected ListenStream= with Accept=no")?;
        sockets.extend(socket.map(|socket| (names.next().unwrap_or_default().to_string(), socket)));
    }
    Ok(sockets)
}
