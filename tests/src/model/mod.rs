//! A modelled month of mail to a site of 300 mailboxes, played against any greylister.
//!
//! The shares of each kind of traffic are assumptions, not measurements: the figures compare
//! policies, and predict no site's numbers. Client addresses are only text in requests.

mod traffic;
mod world;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use self::world::World;
use crate::mail::Greylister;
use crate::{HOUR, Mail};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Outbound,
    Wanted,
    LoginCode,
    Spam,
}

pub struct Message {
    pub kind: Kind,
    /// Each attempt and its second. The sender gives up after the last.
    pub attempts: Vec<(u64, Mail)>,
}

pub fn month(seed: u64) -> Vec<Message> {
    World::new(seed).messages()
}

/// Senders react to each answer. Returns each message's wait, or `None` if it never got in.
pub fn play(messages: &[Message], greylister: &dyn Greylister) -> Vec<Option<u64>> {
    let mut waits = vec![None; messages.len()];
    let mut queue: BinaryHeap<_> = messages
        .iter()
        .enumerate()
        .map(|(at, message)| Reverse((message.attempts[0].0, at, 0)))
        .collect();
    let mut now = 0;
    while let Some(Reverse((time, at, attempt))) = queue.pop() {
        greylister.wait(time - std::mem::replace(&mut now, time));
        let attempts = &messages[at].attempts;
        if greylister.ask(&attempts[attempt].1).passed() {
            waits[at] = Some(time - attempts[0].0);
        } else if let Some((next, _)) = attempts.get(attempt + 1) {
            queue.push(Reverse((*next, at, attempt + 1)));
        }
    }
    waits
}

/// Shares are percentages.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub delayed: f64,
    pub hours_waited: f64,
    pub lost: f64,
    pub codes_delayed: f64,
    pub spam_admitted: f64,
}

pub fn summarise(messages: &[Message], waits: &[Option<u64>]) -> Summary {
    let of = |kinds: &[Kind]| -> Vec<Option<u64>> {
        messages
            .iter()
            .zip(waits)
            .filter(|(message, _)| kinds.contains(&message.kind))
            .map(|(_, wait)| *wait)
            .collect()
    };
    let share = |waits: &[Option<u64>], counts: fn(&&Option<u64>) -> bool| {
        100.0 * waits.iter().filter(counts).count() as f64 / waits.len() as f64
    };
    let wanted = of(&[Kind::Wanted, Kind::LoginCode]);
    Summary {
        delayed: share(&wanted, |wait| **wait != Some(0)),
        hours_waited: wanted.iter().flatten().sum::<u64>() as f64 / HOUR as f64,
        lost: wanted.iter().filter(|wait| wait.is_none()).count() as f64,
        codes_delayed: share(&of(&[Kind::LoginCode]), |wait| **wait != Some(0)),
        spam_admitted: share(&of(&[Kind::Spam]), |wait| wait.is_some()),
    }
}
