//! Lists the clients that look like real mail servers and never retried.

use std::time::Duration;

use anyhow::Result;
use greygate_store::records::{self, Typed};
use greygate_store::{Key, Kind, Tag, Time};
use serde::{Deserialize, Serialize};

use super::Since;
use crate::base::system::parse_ip;
use crate::counters::silent::is_senders_own;
use crate::engine::Engine;
use crate::mail::{Client, registrable, split};

/// How long after its first deferral a client is listed. Nearly every real server retries sooner.
const OVERDUE: Duration = Duration::from_secs(3600);
const LISTED: usize = 1000;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Overdue {
    pub client: String,
    pub client_name: String,
    pub deferred: u32,
    pub last_sender: String,
    pub first_seen: Time,
    pub last_seen: Time,
    /// The command that would whitelist the client.
    pub command: String,
}

/// The likeliest to be wanted come first: clients whose pool is known to retry. Next, a client in
/// its sender's own domain goes after others, as spammers send that way too; then most mail first.
pub(crate) async fn list(engine: &Engine, since: Option<Since>) -> Result<Vec<Overdue>> {
    let (config, store, now) = (engine.config(), engine.store(), engine.now());
    let overdue = OVERDUE.max(config.settings.greylist.delay.0 * 2);
    let is_listed =
        |client: &Client| engine.whitelist().find_client(&config, client, now).is_some();
    let (mut scan, mut found) = (store.find(&Tag::Silent).await?, Vec::new());
    let keep_top = |found: &mut Vec<(Key, Overdue)>| {
        found.sort_by_cached_key(|(_, client)| {
            let is_own = is_senders_own(&client.client_name, split(&client.last_sender).1);
            (is_own, std::cmp::Reverse((client.deferred, client.last_seen)))
        });
        found.truncate(LISTED);
    };
    while let Some(rows) = scan.next().await? {
        for row in rows {
            if let Typed::Silent(silent) = Typed::of(row.key.kind, row.record)
                && (silent.first_seen + overdue..=silent.expires).contains(&now)
                && since.is_none_or(|since| silent.last_seen >= since.time(now))
                && let Some(ip) = parse_ip(silent.origin.address.as_bytes())
                && !is_listed(&Client::new(Some(ip), silent.origin.name.as_bytes()))
            {
                let client = Overdue {
                    client: ip.to_string(),
                    client_name: silent.origin.name,
                    deferred: silent.deferrals,
                    last_sender: silent.last_sender,
                    first_seen: silent.first_seen,
                    last_seen: silent.last_seen,
                    // This gets pasted into a shell, so use the address: the client chose its name.
                    command: format!("greygate whitelist add client {ip}"),
                };
                found.push((Key::of_client(Kind::Client, &row.key.client), client));
            }
        }
        if found.len() > 2 * LISTED {
            keep_top(&mut found);
        }
    }
    keep_top(&mut found);
    for earlier in store.get(found.iter().map(|(key, _)| key.clone()).collect(), now).await? {
        if records::Client::from(earlier.record).passes > 0 {
            found.retain(|(key, _)| *key != earlier.key);
        }
    }
    let pool_of = |client: &Overdue| Key::of_client(Kind::Pool, registrable(&client.client_name));
    let mut retrying =
        store.get(found.iter().map(|(_, client)| pool_of(client)).collect(), now).await?;
    retrying.retain(|pool| records::Pool::from(pool.record.clone()).retried > 0);
    found.sort_by_cached_key(|(_, client)| {
        let key = pool_of(client);
        !retrying.iter().any(|pool| pool.key == key)
    });
    Ok(found.into_iter().map(|(_, client)| client).collect())
}
