//! What `learn` takes from past mail.

use anyhow::Result;
use greygate_store::greylist::Lessons;
use greygate_store::{Row, Time};

use super::past::{Fate, Past};
use super::timeline::Timeline;
use crate::config::Config;
use crate::engine::{outbound, past_query, teaches_reply};
use crate::mail::Attempt;

/// The records that the mail before `until` earns. Their keys are not yet hashed for
/// `store.privacy`, and some may have expired.
pub(crate) fn lessons(timeline: &Timeline, config: &Config, until: Time) -> Result<Vec<Row>> {
    let mut lessons = Lessons::default();
    timeline.for_each(|Past { time, client, sender, recipient, fate, .. }| {
        let attempt = Attempt::new(&client, &sender, &recipient);
        match fate {
            _ if time >= until => {}
            Fate::Outbound if teaches_reply(config, &attempt) => {
                let reply = Attempt::new(&client, &recipient, &sender);
                lessons.outbound(&past_query(config, &reply, time));
            }
            Fate::Outbound | Fate::Refused => {}
            _ if outbound(config, &client, false).is_some() => {}
            _ => lessons.inbound(&past_query(config, &attempt, time), fate == Fate::Accepted),
        }
        Ok(())
    })?;
    Ok(lessons.into_rows())
}
