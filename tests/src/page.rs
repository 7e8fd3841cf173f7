//! The operator's page, without a browser.

use data_encoding::BASE64;

use crate::Site;
use crate::http::{Response, ask};
use crate::net::{Target, free_port};

pub const PASSWORD: &str = "correct:horse";

#[derive(Clone)]
pub struct Page {
    pub port: u16,
    pub target: Target,
}

/// The header for any password.
pub fn login(password: &str) -> String {
    format!("Authorization: Basic {}\r\n", BASE64.encode(format!("anna:{password}").as_bytes()))
}

impl Page {
    /// Gives the site these settings, and a page.
    pub fn of(site: &Site, settings: &str) -> Self {
        let port = free_port();
        site.write("page-password", format!("{PASSWORD}\n"));
        site.configure(&format!(
            "listen.http = '127.0.0.1:{port}'\nhttp.page_password_file = 'page-password'\n{settings}"
        ));
        Self { port, target: Target::port(port) }
    }

    pub fn get(&self, query: &str) -> Response {
        ask(&self.target, &format!("GET /{query}"), &login(PASSWORD), b"")
    }

    /// The HTML of a view that must work.
    #[track_caller]
    pub fn view(&self, query: &str) -> String {
        let response = self.get(query);
        assert_eq!(response.status, 200, "{}", response.body);
        response.body
    }

    pub fn token(&self) -> String {
        between(&self.view("?view=whitelist"), r#"name="token" value=""#, "\"").into()
    }

    pub fn post(&self, headers: &str, form: &str) -> Response {
        let headers = login(PASSWORD) + headers;
        ask(&self.target, "POST /?view=whitelist", &headers, form.as_bytes())
    }

    /// Sends a form as the page would, and returns the view that follows.
    #[track_caller]
    pub fn change(&self, form: &str) -> String {
        let response = self.post("", &format!("token={}&{form}", self.token()));
        assert_eq!(response.status, 303, "{}", response.body);
        self.view(response.header("location"))
    }
}

#[track_caller]
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let (_, rest) = text.split_once(start).unwrap_or_else(|| panic!("no {start:?} in:\n{text}"));
    rest.split_once(end).map_or(rest, |(inside, _)| inside)
}

/// The HTML of each row of a view's table.
pub fn rows(html: &str) -> Vec<&str> {
    html.split_once("<tbody>").map_or(Vec::new(), |(_, body)| body.split("<tr>").skip(1).collect())
}
