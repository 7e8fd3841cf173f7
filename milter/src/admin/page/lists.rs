//! What `greygate whitelist list` and `greygate stats --never-retried` show.

use askama::Template;
use greygate_store::{Key, Kind};

use super::fields::link;
use super::frame::{Frame, MENU, Rendered, View};
use super::workers::ControlClient;
use crate::admin::requests::{Answer, Entry, Request};
use crate::admin::statistics::never_retried::Overdue;
use crate::base::text::grouped;

#[derive(Template)]
#[template(path = "whitelist.html")]
struct Whitelist<'a> {
    frame: &'a Frame,
    rows: Vec<Entry>,
    total: u64,
}

#[derive(Template)]
#[template(path = "trust.html")]
struct Trust<'a> {
    frame: &'a Frame,
    rows: Vec<Entry>,
    total: u64,
}

#[derive(Template)]
#[template(path = "never-retried.html")]
struct NeverRetried<'a> {
    frame: &'a Frame,
    rows: Vec<Overdue>,
}

pub(super) fn render_entries(control: &mut ControlClient<'_>, mut frame: Frame) -> Rendered {
    // The values of `Entry::origin` that belong in this view, in the order in which they are shown.
    let origins: &[&str] = match frame.view {
        View::Whitelist => &["manual", "configuration"],
        _ => &["earned", "learnt", "not yet"],
    };
    let (wanted, find) = (frame.rows(), frame.query.get("find").to_lowercase());
    let (mut groups, mut total): (Vec<Vec<Entry>>, u64) =
        (origins.iter().map(|_| Vec::new()).collect(), 0);
    let outcome = control.ask(Request::WhitelistList, |answer| {
        if let Answer::Entry(entry) = answer
            && let Some(at) = origins.iter().position(|origin| *origin == entry.origin)
            && [&entry.value, &entry.detail, &entry.note]
                .iter()
                .any(|text| text.to_lowercase().contains(&find))
        {
            total += 1;
            if groups[at].len() < wanted.end {
                groups[at].push(entry);
            }
        }
    });
    frame.show_outcome(control, outcome);
    let rows = frame.take_page(groups.into_iter().flatten().skip(wanted.start));
    match frame.view {
        View::Whitelist => frame.render(&Whitelist { frame: &frame, rows, total }),
        _ => frame.render(&Trust { frame: &frame, rows, total }),
    }
}

pub(super) fn render_never_retried(control: &mut ControlClient<'_>, mut frame: Frame) -> Rendered {
    let mut all = Vec::new();
    // With privacy on, silent clients are not recorded, and the template says so.
    let outcome = if frame.is_private {
        Ok(0)
    } else {
        control.ask(Request::NeverRetried { since: None }, |answer| {
            if let Answer::Silent(client) = answer {
                all.push(*client);
            }
        })
    };
    frame.show_outcome(control, outcome);
    let rows = frame.take_page(all.into_iter().skip(frame.rows().start));
    frame.render(&NeverRetried { frame: &frame, rows })
}

fn search_link(text: &str) -> String {
    link([("q", text)])
}

/// The `list` and `value` of the form that revokes this record, such as `domain` and
/// `example.org from example.net`.
fn revocation(key: &Key) -> (&'static str, String) {
    match key.kind {
        Kind::Domain => ("domain", format!("{} from {}", key.sender, key.client)),
        Kind::Pool => ("pool", key.client.clone()),
        Kind::FormClient => ("form-client", key.client.clone()),
        _ => ("client", key.client.clone()),
    }
}
