//! The log. Lines wait in a bounded queue for a thread of their own, so a sink that is slow,
//! blocked or missing costs lines, never mail.

pub(crate) mod settings;
mod sink;
mod throttle;

use std::fmt::Write;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use log::{Level, LevelFilter, Metadata, Record};
use parking_lot::{Condvar, Mutex};

use self::settings::{Log, LogLevel};
use self::sink::Sink;
pub(crate) use self::throttle::Throttle;
use crate::base::text;

const MAX_QUEUED_BYTES: usize = 4 << 20;
/// The pause between writes under load, so that each write carries many lines.
const BATCH_INTERVAL: Duration = Duration::from_millis(20);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static IS_DAEMON: AtomicBool = AtomicBool::new(false);
static LOGGER: Logger =
    Logger { queue: Mutex::new(LineQueue::new()), queued: Condvar::new(), written: Condvar::new() };

struct Logger {
    queue: Mutex<LineQueue>,
    queued: Condvar,
    written: Condvar,
}

struct LineQueue {
    /// The lines, each ending in a newline, and their levels.
    text: String,
    levels: Vec<Level>,
    dropped: u64,
    writing: bool,
    new_sink: Option<Sink>,
}

impl LineQueue {
    const fn new() -> Self {
        Self { text: String::new(), levels: Vec::new(), dropped: 0, writing: false, new_sink: None }
    }
}

/// Sends warnings to the terminal of someone who runs a command.
pub fn for_command() {
    static START: Once = Once::new();
    START.call_once(|| {
        if log::set_logger(&LOGGER).is_ok() {
            log::set_max_level(LevelFilter::Warn);
            // If the thread cannot be started, the program runs on without a log.
            let _ = std::thread::Builder::new().name("log".into()).spawn(|| LOGGER.drain());
            // The standard hook writes to standard error, which may block.
            std::panic::set_hook(Box::new(|panic| log::error!("internal error: {panic}")));
        }
    });
}

/// Sends the log where the settings say. May be called again after a reload.
pub fn for_daemon(settings: &Log) {
    for_command();
    IS_DAEMON.store(true, Relaxed);
    LOGGER.queue.lock().new_sink = Some(Sink::new(settings));
    log::set_max_level(match settings.level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warn => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
    });
}

impl Logger {
    fn drain(&self) {
        let mut sink = Sink::Terminal;
        let (mut text, mut levels) = (String::new(), Vec::new());
        let mut lost = 0;
        loop {
            let mut queue = self.queue.lock();
            queue.writing = false;
            self.written.notify_all();
            self.queued.wait_while(&mut queue, |queue| queue.levels.is_empty());
            queue.writing = true;
            std::mem::swap(&mut queue.text, &mut text);
            std::mem::swap(&mut queue.levels, &mut levels);
            lost += std::mem::take(&mut queue.dropped);
            sink = queue.new_sink.take().unwrap_or(sink);
            drop(queue);

            let busy = levels.len() > 2;
            let unwritten = sink.write(levels.drain(..).zip(text.lines()));
            if unwritten == 0 && lost > 0 {
                let line =
                    format!("log lines lost: {lost}, because the log was blocked or unreachable");
                let is_reported = sink.write(std::iter::once((Level::Warn, line.as_str()))) == 0;
                lost = if is_reported { 0 } else { lost };
            }
            lost += unwritten;
            text.clear();
            text.shrink_to(64 << 10);
            std::thread::sleep(if busy { BATCH_INTERVAL } else { BATCH_INTERVAL / 20 });
        }
    }
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Only the daemon logs the store's health: a command prints the same fault as its error.
        metadata.target().starts_with("greygate")
            && (IS_DAEMON.load(Relaxed) || !metadata.target().ends_with("::health"))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mut line = String::with_capacity(256);
        let _ = line.write_fmt(*record.args());
        let line = text::line(&line);
        let mut queue = self.queue.lock();
        if queue.text.len() + line.len() > MAX_QUEUED_BYTES {
            queue.dropped += 1;
            return;
        }
        queue.text.extend([&line, "\n"]);
        queue.levels.push(record.level());
        self.queued.notify_one();
    }

    fn flush(&self) {
        let busy = |queue: &mut LineQueue| queue.writing || !queue.levels.is_empty();
        self.written.wait_while_for(&mut self.queue.lock(), busy, FLUSH_TIMEOUT);
    }
}
