//! Prometheus's text format. Every label has a small, fixed set of values.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use greygate_store::greylist::Reason;
use tokio::runtime::Handle;

use crate::admin::statistics::{Since, Summary, summarise};
use crate::config::dns::failures;
use crate::config::settings::Span;
use crate::counters::{LATENCY_BOUNDS, Totals};
use crate::engine::Engine;
use crate::frontend::ConnectionLimit;

/// A scrape waits this long for the store, and then leaves out what it would have said.
const PATIENCE: Duration = Duration::from_secs(1);

struct Exposition(String);

impl Exposition {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP greygate_{name} {help}\n# TYPE greygate_{name} {kind}");
    }

    fn sample(&mut self, series: &str, value: impl Display) {
        let _ = writeln!(self.0, "greygate_{series} {value}");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        self.sample(name, value);
    }
}

pub(super) async fn text(engine: &Arc<Engine>, mail: &ConnectionLimit) -> String {
    let Totals { mut decisions, buckets, seconds } = engine.counters.totals();
    let mut page = Exposition(String::new());
    // Export the main series even at zero, or Prometheus's rate() would miss their first event.
    for (deferred, reason) in
        [(true, Reason::New), (true, Reason::EarlyRetry), (false, Reason::Tuple)]
    {
        decisions.entry((false, deferred, reason)).or_default();
    }
    page.family("decisions_total", "counter", "Decisions, one for each recipient or comment.");
    for (&(form, deferred, reason), count) in &decisions {
        let source = if form { "form" } else { "mail" };
        let action = if deferred { "defer" } else { "pass" };
        let labels = format!(r#"source="{source}",action="{action}",reason="{}""#, reason.phrase());
        page.sample(&format!("decisions_total{{{labels}}}"), count);
    }
    let all: u64 = decisions.values().sum();
    page.family(
        "decision_duration_seconds",
        "histogram",
        "The time to decide, with DNS and the store but without the tarpit.",
    );
    for (bound, count) in LATENCY_BOUNDS.into_iter().zip(buckets) {
        page.sample(&format!("decision_duration_seconds_bucket{{le=\"{bound}\"}}"), count);
    }
    page.sample("decision_duration_seconds_bucket{le=\"+Inf\"}", all);
    page.sample("decision_duration_seconds_sum", seconds);
    page.sample("decision_duration_seconds_count", all);

    page.single("connections", "Open milter and policy connections.", mail.open());
    page.single("connections_limit", "The most that may be open.", mail.max);
    page.single(
        "connections_refused_total",
        "Connections closed because of that limit.",
        mail.refused.load(Relaxed),
    );
    page.single("dns_errors_total", "DNS look-ups that failed or came too late.", failures());
    let store_errors: u64 = decisions
        .iter()
        .filter(|((.., reason), _)| *reason == Reason::StoreError)
        .map(|(_, count)| count)
        .sum();
    page.single("store_errors_total", "Decisions that followed store.on_error.", store_errors);
    let is_up = engine.store().fault().is_none();
    page.single("store_up", "Whether the store works.", u8::from(is_up));
    if is_up && let Some(Summary { store, strangers, .. }) = last_30_days(engine).await {
        page.single(
            "store_records",
            "Records in the store; with Redis, keys in its database.",
            store.records,
        );
        page.single(
            "store_bytes",
            "The database's size on disk; with Redis, its memory.",
            store.bytes,
        );
        page.family(
            "strangers",
            "gauge",
            "Strangers' first attempts in the last 30 days, at all MXs of the store.",
        );
        for (kind, outcomes) in strangers.named() {
            for (outcome, count) in [
                ("came_back", outcomes.came_back),
                ("never_came_back", outcomes.never_came_back),
                ("may_still_come_back", outcomes.may_still_come_back),
                ("spared", outcomes.spared),
            ] {
                page.sample(&format!(r#"strangers{{kind="{kind}",outcome="{outcome}"}}"#), count);
            }
        }
    }
    page.0
}

/// Summed on another thread, since this one answers mail.
async fn last_30_days(engine: &Arc<Engine>) -> Option<Summary> {
    let (engine, runtime) = (engine.clone(), Handle::current());
    let summary = tokio::task::spawn_blocking(move || {
        let summary = summarise(&engine, Some(Since::Ago(Span::days(29))));
        runtime.block_on(async { tokio::time::timeout(PATIENCE, summary).await })
    });
    summary.await.ok()?.ok()?.ok()
}
