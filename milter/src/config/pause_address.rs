//! Recognises `greylist.pause_address`, to which users write to pause greylisting for themselves.

use anyhow::{Context, Result};
use greygate_store::Time;

use crate::config::lists::{List, Pattern};
use crate::config::settings::Greylist;
use crate::mail::{Address, Clarity, mailbox_name};

pub(crate) struct PauseAddress {
    list: List,
    name: String,
}

impl PauseAddress {
    pub(super) fn of(settings: &Greylist) -> Result<Option<Self>> {
        let Some(text) = &settings.pause_address else { return Ok(None) };
        let address = Address::from_operator(text.as_bytes());
        let is_plain = !text.contains(char::is_whitespace);
        let pattern = Pattern::matching(&address).filter(|_| is_plain).with_context(|| {
            format!(
                "greylist.pause_address: found {text:?}, expected one whole address such as \
                 \"pause@example.com\"; leave the key out to allow no pauses"
            )
        })?;
        Ok(Some(Self { list: List::of([pattern]), name: mailbox_name(address.as_str()) }))
    }

    /// Whether this is the pause address, matched as in a whitelist: `pause+x@` counts too.
    pub fn is(&self, address: &Address) -> bool {
        address.clarity() != Clarity::Unclear
            && self.list.find_address(address.as_str(), Time::MAX).is_some()
    }

    /// Whether the MTA might rewrite `address` into the pause address, as it might a bare `pause`
    /// or `pause@mx.example.com`. Only the mailbox's name is compared.
    pub fn resembles(&self, address: &Address) -> bool {
        mailbox_name(address.as_str()) == self.name
    }
}
