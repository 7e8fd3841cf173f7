//! "Where is my mail?": what `greygate list` shows.

use askama::Template;

use super::fields::link;
use super::frame::{Frame, MENU, Rendered};
use super::workers::ControlClient;
use crate::admin::requests::{Answer, Arrival, Request, Selection, State};
use crate::config::lists::{Field, Pattern};
use crate::mail::Address;

#[derive(Template)]
#[template(path = "search.html")]
struct SearchView<'a> {
    frame: &'a Frame,
    rows: Vec<Arrival>,
    /// What was searched for, if that is one whole address.
    address: Option<String>,
}

pub(super) fn render(control: &mut ControlClient<'_>, mut frame: Frame) -> Rendered {
    let request = Request::Arrivals {
        selection: Selection { search: frame.query.filled("q"), ..Selection::default() },
        pending: frame.query.filled("pending").is_some(),
        newest: Some(frame.rows()),
    };
    let mut rows = Vec::new();
    let outcome = control.ask(request, |answer| {
        if let Answer::Arrival(arrival) = answer {
            rows.push(*arrival);
        }
    });
    frame.show_outcome(control, outcome);
    let rows = frame.take_page(rows.into_iter().rev());
    let address = Address::from_operator(frame.query.get("q").as_bytes());
    let address = Pattern::matching(&address).map(|address| address.to_string());
    frame.render(&SearchView { frame: &frame, rows, address })
}

fn explain_link(row: &Arrival) -> String {
    // Escape quotation marks, or `Address::from_operator` would take them for SMTP's quoting.
    let [sender, recipient] = [&row.sender, &row.recipient].map(|text| text.replace('"', r"\x22"));
    link([
        ("view", "explain"),
        ("sender", if sender.is_empty() { "<>" } else { &sender }),
        ("recipient", &recipient),
        ("client", &row.client),
        ("name", &row.client_name),
    ])
}

fn let_in_label(list: Field) -> &'static str {
    if list == Field::Client { "Let in this client" } else { "Let in this sender" }
}

fn search_link(text: &str, pending: &str) -> String {
    link([("q", text), ("pending", pending)])
}
