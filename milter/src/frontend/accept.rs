//! Accepts connections up to a limit. An error never ends a listener: it waits and tries again.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use indymilter::{EitherListener, EitherStream, Listener};
use socket2::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::time::Sleep;

use crate::base::logging::Throttle;
use crate::base::system::users::Account;

/// How long to wait when there is no descriptor or memory for another connection.
const BACK_OFF: Duration = Duration::from_millis(20);

static REFUSED: Throttle = Throttle::new();
static FAILED: Throttle = Throttle::new();

/// Counts the open connections of the listeners that share it.
pub struct ConnectionLimit {
    open: AtomicUsize,
    pub(super) refused: AtomicUsize,
    pub(super) max: usize,
    /// Advice for the log on which setting to raise when the limit is reached.
    remedy: &'static str,
}

impl ConnectionLimit {
    pub fn new(max: usize, remedy: &'static str) -> Arc<Self> {
        Arc::new(Self { open: AtomicUsize::new(0), refused: AtomicUsize::new(0), max, remedy })
    }

    pub fn open(&self) -> usize {
        self.open.load(Relaxed)
    }

    fn admit(self: &Arc<Self>) -> Option<Permit> {
        let permit = Permit(self.clone());
        let already_open = self.open.fetch_add(1, Relaxed);
        if already_open < self.max {
            return Some(permit);
        }
        self.refused.fetch_add(1, Relaxed);
        REFUSED.warn(format_args!(
            "connection refused: the limit of {} is reached; {}",
            self.max, self.remedy
        ));
        None
    }
}

pub(crate) struct Permit(Arc<ConnectionLimit>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

pub struct Acceptor {
    listeners: Vec<EitherListener<TcpListener, UnixListener>>,
    limit: Arc<ConnectionLimit>,
    backing_off: Option<Pin<Box<Sleep>>>,
}

impl Acceptor {
    /// The sockets must be listening.
    pub fn new(sockets: Vec<Socket>, limit: Arc<ConnectionLimit>) -> io::Result<Self> {
        let listeners = sockets.into_iter().map(|socket| {
            socket.set_nonblocking(true)?;
            Ok(if socket.local_addr()?.is_unix() {
                EitherListener::Unix(UnixListener::from_std(socket.into())?)
            } else {
                socket.set_tcp_nodelay(true)?;
                EitherListener::Tcp(TcpListener::from_std(socket.into())?)
            })
        });
        Ok(Self { listeners: listeners.collect::<io::Result<_>>()?, limit, backing_off: None })
    }

    pub(crate) async fn accept(&mut self) -> Connection {
        std::future::poll_fn(|cx| self.poll_connection(cx)).await
    }

    /// Spawns `converse` for each connection until `shutdown` completes. Then it signals those
    /// tasks through their receivers, and waits for them to end.
    pub(crate) async fn serve<F: Future<Output: Send> + Send + 'static>(
        mut self,
        shutdown: impl Future,
        converse: impl Fn(Connection, watch::Receiver<()>) -> F,
    ) -> io::Result<()> {
        let (stop, _) = watch::channel(());
        let mut shutdown = std::pin::pin!(shutdown);
        loop {
            tokio::select! {
                connection = self.accept() => drop(tokio::spawn(converse(connection, stop.subscribe()))),
                _ = &mut shutdown => break,
            }
        }
        stop.send_replace(());
        stop.closed().await;
        Ok(())
    }

    pub(crate) fn poll_connection(&mut self, cx: &mut Context<'_>) -> Poll<Connection> {
        loop {
            if let Some(pause) = &mut self.backing_off {
                ready!(pause.as_mut().poll(cx));
                self.backing_off = None;
            }
            // Rotate the listeners, so that a busy one cannot starve the others.
            let turn = self.listeners.len().min(1);
            self.listeners.rotate_left(turn);
            let mut polled = self.listeners.iter_mut().map(|listener| listener.poll_accept(cx));
            match ready!(polled.find(Poll::is_ready).unwrap_or(Poll::Pending)) {
                Ok(stream) => {
                    let Some(permit) = self.limit.admit() else { continue };
                    return Poll::Ready(Connection { stream, permit });
                }
                Err(error) => {
                    FAILED.warn(format_args!(
                        "cannot accept a connection: {error}; raise the limit on open files"
                    ));
                    self.backing_off = Some(Box::pin(tokio::time::sleep(BACK_OFF)));
                }
            }
        }
    }
}

pub(crate) struct Connection {
    stream: EitherStream<TcpStream, UnixStream>,
    permit: Permit,
}

impl Connection {
    /// Makes a Unix connection blocking, for use on a thread. Also returns the peer's account, and
    /// the permit that counts the connection as open until it is dropped.
    pub fn into_blocking(self) -> io::Result<(std::os::unix::net::UnixStream, Account, Permit)> {
        let EitherStream::Unix(stream) = self.stream else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        let peer = stream.peer_cred()?;
        let stream = stream.into_std()?;
        stream.set_nonblocking(false)?;
        Ok((stream, Account { uid: peer.uid().into(), gid: peer.gid().into() }, self.permit))
    }

    /// The peer's address, or `None` for a Unix socket.
    pub fn peer(&self) -> io::Result<Option<IpAddr>> {
        let EitherStream::Tcp(stream) = &self.stream else { return Ok(None) };
        Ok(Some(stream.peer_addr()?.ip().to_canonical()))
    }

    /// Sends TCP's acknowledgement at once. An MTA holds back its next packet until then, and many
    /// milter packets get no reply to carry it, which would cost some 40 ms each. The kernel resets
    /// this option by itself, so it must be set again and again.
    pub fn acknowledge_now(&self) {
        if let EitherStream::Tcp(stream) = &self.stream {
            let _ = stream.set_quickack(true);
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing, to save a system call, since the socket is closed right afterwards.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
