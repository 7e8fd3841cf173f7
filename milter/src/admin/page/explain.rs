//! What `greygate explain` shows.

use anyhow::{Context, Result};
use askama::Template;

use super::fields::Fields;
use super::frame::{Frame, MENU, Rendered};
use super::workers::ControlClient;
use crate::admin::requests::{Answer, Envelope, Explanation, Request};
use crate::base::system::parse_ip;
use crate::mail::meaning;

#[derive(Template)]
#[template(path = "explain.html")]
struct Explain<'a> {
    frame: &'a Frame,
    explanation: Option<Box<Explanation>>,
}

pub(super) fn render(control: &mut ControlClient<'_>, mut frame: Frame) -> Rendered {
    let mut explanation = None;
    let outcome = match frame.query.filled("sender") {
        None => Ok(0),
        Some(sender) => envelope(sender, &frame.query).and_then(|envelope| {
            control.ask(Request::Explain(envelope), |answer| {
                if let Answer::Explanation(answer) = answer {
                    explanation = Some(answer);
                }
            })
        }),
    };
    frame.show_outcome(control, outcome);
    frame.render(&Explain { frame: &frame, explanation })
}

fn envelope(sender: String, query: &Fields) -> Result<Envelope> {
    let ip = |text: String| parse_ip(text.as_bytes()).context("Client: expected an IP address");
    Ok(Envelope {
        client: query.filled("client").map(ip).transpose()?,
        name: query.get("name").into(),
        helo: query.get("helo").into(),
        sender,
        recipient: query.filled("recipient"),
        ..Envelope::default()
    })
}
