//! Debian's headless Chromium, driven through chromedriver. It can reach nothing but 127.0.0.1.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, Uid};
use serde_json::{Value, json};

use crate::net::{Target, free_port};
use crate::{Daemon, eventually, scratch};

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    driver: Daemon,
    port: u16,
    session: String,
    _directory: tempfile::TempDir,
}

impl Browser {
    pub fn in_zone(zone: &str) -> Self {
        let (directory, port) = (scratch(), free_port());
        let log = directory.path().join("log");
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("TZ", zone).process_group(0);
        command.env("HOME", directory.path()).env("TMPDIR", directory.path());
        let mut driver = Daemon::spawn(command.stdout(File::create(&log).unwrap()));
        driver.wait_until_logged(&log, "started successfully");
        let mut browser = Self { driver, port, session: String::new(), _directory: directory };
        // Its sandbox does not start as root.
        let flags = FLAGS.into_iter().chain(Uid::effective().is_root().then_some("--no-sandbox"));
        let wanted = json!({
            "acceptInsecureCerts": true,
            "goog:chromeOptions": { "args": flags.collect::<Vec<_>>() },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let session = browser.send("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn try_send(&self, path: &str, body: Value) -> Result<Value, Value> {
        let (mut socket, body) = (Target::port(self.port).connect().unwrap(), body.to_string());
        let request = format!(
            "POST /session{}{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}\r\n\r\n{body}",
            self.session,
            body.len()
        );
        socket.write_all(request.as_bytes()).unwrap();
        // It keeps the connection open, so the answer ends where its JSON does.
        let mut answer = BufReader::new(socket);
        answer.by_ref().lines().find(|line| line.as_ref().unwrap().is_empty());
        let mut values = serde_json::Deserializer::from_reader(answer).into_iter::<Value>();
        let value = values.next().unwrap().unwrap()["value"].take();
        if value.get("error").is_some() { Err(value) } else { Ok(value) }
    }

    #[track_caller]
    fn send(&self, path: &str, body: Value) -> Value {
        self.try_send(path, body).unwrap_or_else(|error| panic!("{path}: {}", error["message"]))
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.send("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    pub fn open(&self, url: &str) {
        self.send("/url", json!({ "url": url }));
    }

    pub fn reload(&self) {
        self.send("/refresh", json!({}));
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Value {
        self.send("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What a person can read.
    pub fn text(&self) -> String {
        self.value("document.body.innerText").as_str().unwrap().into()
    }

    /// Does something that leads to another page, and waits for that.
    pub fn leave(&self, action: impl FnOnce()) {
        self.value("window.isOld = true");
        action();
        let script = "return !window.isOld && document.readyState == 'complete'";
        eventually("the next page", || {
            self.try_send("/execute/sync", json!({ "script": script, "args": [] }))
                == Ok(true.into())
        });
    }

    #[track_caller]
    fn element(&self, xpath: &str) -> String {
        let found = self.send("/element", json!({ "using": "xpath", "value": xpath }));
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("/element/{}", id.as_str().unwrap())
    }

    /// Follows the first link or button whose label starts like this.
    #[track_caller]
    pub fn click(&self, label: &str) {
        let element =
            self.element(&format!("(//a|//button)[starts-with(normalize-space(), '{label}')]"));
        self.leave(|| drop(self.send(&format!("{element}/click"), json!({}))));
    }

    #[track_caller]
    pub fn fill(&self, name: &str, text: &str) {
        let element = self.element(&format!("//input[@name='{name}'][not(@type='hidden')]"));
        self.send(&format!("{element}/clear"), json!({}));
        self.send(&format!("{element}/value"), json!({ "text": text }));
    }

    /// Types wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| {
            ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key.to_string() }))
        });
        let keyboard =
            json!({ "type": "key", "id": "keys", "actions": strokes.collect::<Vec<_>>() });
        self.send("/actions", json!({ "actions": [keyboard] }));
    }

    pub fn set_screen(&self, width: u32, is_dark: bool) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", screen);
        let scheme = json!({ "name": "prefers-color-scheme", "value": if is_dark { "dark" } else { "light" } });
        self.devtools("Emulation.setEmulatedMedia", json!({ "features": [scheme] }));
    }

    /// Of the whole page, or its first few screens.
    pub fn screenshot(&self, file: &Path) {
        let (width, height) =
            (self.value("innerWidth"), self.value("Math.min(document.body.scrollHeight, 1800)"));
        let clip = json!({ "x": 0, "y": 0, "width": width, "height": height, "scale": 1 });
        let wanted = json!({ "clip": clip, "captureBeyondViewport": true });
        let image = self.devtools("Page.captureScreenshot", wanted);
        let image = data_encoding::BASE64.decode(image["data"].as_str().unwrap().as_bytes());
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, image.unwrap()).unwrap();
    }

    /// What the console has shown since the last call: errors, and what the page's policy forbade.
    pub fn complaints(&self) -> Vec<Value> {
        self.send("/se/log", json!({ "type": "browser" })).as_array().unwrap().clone()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.driver.0.id().cast_signed()), Signal::SIGKILL);
    }
}
