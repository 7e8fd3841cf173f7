//! The forms that change something. Each stands for one `greygate whitelist` command.

use std::collections::VecDeque;

use anyhow::{Result, anyhow, bail};
use parking_lot::Mutex;

use super::fields::Fields;
use super::frame::Banner;
use super::guard::Visitor;
use super::workers::ControlClient;
use crate::admin::requests::{Answer, Request};
use crate::base::text;
use crate::config::lists::Field;
use crate::config::settings::Span;

/// How long "Let in" whitelists a sender or a client: long enough for any server's next attempt.
const LET_IN_FOR: Span = Span::days(1);
const RECEIPTS: usize = 64;

pub(super) fn run(
    control: &mut ControlClient<'_>,
    form: &Fields,
    visitor: &Visitor,
) -> Result<Banner> {
    let field = Field::ALL.into_iter().find(|field| field.to_string() == form.get("list"));
    let field = field.ok_or_else(|| anyhow!("expected a list: client, sender or recipient"))?;
    let value = form.get("value").to_string();
    let add = |lasting: Option<Span>, note: &str, extend: bool| {
        let (value, note) = (value.clone(), note.into());
        Request::WhitelistAdd { field, value, lasting, note, extend }
    };
    let pause = control.engine.config().settings.greylist.pause;
    let action = form.get("do");
    let (request, advice) = match action {
        "add" => {
            let lasting = form.filled("for").map(|span| span.parse()).transpose();
            (add(lasting.map_err(|why| anyhow!("For: {why}"))?, form.get("note"), false), "")
        }
        "let-in" => (add(Some(LET_IN_FOR), "let in on the page", true), WITH_THE_NEXT_ATTEMPT),
        "pause" => (add(Some(pause), "paused on the page", true), WITH_THE_NEXT_ATTEMPT),
        "remove" => (Request::WhitelistRemove { field, value: value.clone() }, ""),
        _ => bail!("expected something to do: add, let-in, pause or remove"),
    };
    let mut added = None;
    let changed = control.ask(request, |answer| {
        if let Answer::Entry(entry) = answer {
            added = Some(entry);
        }
    })?;
    let (verb, what) = match added {
        Some(entry) => {
            let until = entry.expires.map_or("for good".into(), |time| format!("until {time}"));
            let verb = if action == "pause" { "Paused greylisting for" } else { "Whitelisted" };
            (verb, format!("{field} {} {until}", entry.value))
        }
        None => ("Removed", format!("{} of {field} {value}", text::counted(changed, "record"))),
    };
    log::info!("page: {} {}, {visitor}", verb.to_lowercase(), text::line(&what));
    let notices: String =
        control.notices.iter().map(|notice| format!(" Note: {notice}.")).collect();
    Ok(Banner { is_failure: false, text: format!("{verb} {what}.{advice}{notices}") })
}

const WITH_THE_NEXT_ATTEMPT: &str = " Mail that is waiting arrives with its server's next attempt.";

/// The banners of the latest changes, to be shown after the redirect. The link carries only an id,
/// since anyone could make a link that carried a false text.
#[derive(Default)]
pub(super) struct Receipts(Mutex<VecDeque<(String, Banner)>>);

impl Receipts {
    pub fn keep(&self, message: Banner) -> String {
        let (mut receipts, id) = (self.0.lock(), getrandom::u32().unwrap_or_default().to_string());
        receipts.truncate(RECEIPTS - 1);
        receipts.push_front((id.clone(), message));
        id
    }

    pub fn get(&self, id: &str) -> Option<Banner> {
        self.0.lock().iter().find(|(kept, _)| kept == id).map(|(_, message)| message.clone())
    }
}
