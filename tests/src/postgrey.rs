//! Debian's real postgrey, in a site's directory.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::process::Command;

use crate::mail::Greylister;
use crate::net::Target;
use crate::policy::Policy;
use crate::{Answer, Daemon, Mail, Site, eventually, unpacked};

/// Flags that keep postgrey, or Greygate in its place, inside the site. They name Debian's lists.
pub fn flags(site: &Site, directory: &str) -> Vec<String> {
    fs::create_dir_all(site.path(directory)).unwrap();
    let list = |name: &str| {
        format!(
            "--whitelist-{name}={}",
            unpacked(&format!("postgrey/usr/share/postgrey/whitelist_{name}")).display()
        )
    };
    let place = [("unix", format!("{directory}.sock")), ("dbdir", directory.into())];
    let place = place.map(|(flag, name)| format!("--{flag}={}", site.path(&name).display()));
    [place, [list("clients"), list("recipients")], ["--user=root".into(), "--group=root".into()]]
        .concat()
}

pub struct Postgrey {
    pub daemon: Daemon,
    pub target: Target,
    client: RefCell<Policy>,
    /// postgrey takes the time from each request.
    pub now: Cell<u64>,
}

impl Postgrey {
    /// Its databases are in the site's directory `postgrey`.
    pub fn start(site: &Site, more_flags: &[&str]) -> Self {
        let mut command = Command::new(unpacked("postgrey/usr/sbin/postgrey"));
        command.args(flags(site, "postgrey")).arg("--hostname=mx.example.com").args(more_flags);
        let mut daemon =
            Daemon::spawn(command.stderr(File::create(site.path("postgrey.log")).unwrap()));
        let target = Target::Unix(site.path("postgrey.sock"));
        daemon.wait_until_logged(&site.path("postgrey.log"), "Binding to");
        eventually("postgrey listens", || target.connect().is_ok());
        Self {
            daemon,
            client: RefCell::new(Policy::open(&target)),
            target,
            now: Cell::new(crate::START),
        }
    }
}

impl Greylister for Postgrey {
    fn ask(&self, mail: &Mail) -> Answer {
        // An operator's postgrey is asked at the recipient only.
        let time = format!("policy_test_time={}\n", self.now.get());
        self.client.borrow_mut().ask_at(&["RCPT"], mail, &time)
    }

    fn wait(&self, seconds: u64) {
        self.now.set(self.now.get() + seconds);
    }
}
