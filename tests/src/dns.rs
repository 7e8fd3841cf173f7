//! A real DNS server, unbound, that answers from its own data and asks nobody else.

use std::fs::{self, File};
use std::process::Command;

use crate::net::free_port;
use crate::{Daemon, scratch, unpacked};

pub struct Dns {
    _daemon: Daemon,
    port: u16,
    directory: tempfile::TempDir,
}

impl Dns {
    /// `zones` are names with one of unbound's local-zone types, such as `deny` for silence.
    pub fn start(zones: &[(&str, &str)], records: &[&str]) -> Self {
        let (directory, port) = (scratch(), free_port());
        let zones = zones.iter().map(|(name, kind)| format!("local-zone: \"{name}\" {kind}\n"));
        let records = records.iter().map(|record| format!("local-data: '{record}'\n"));
        let settings = format!(
            "server:\ninterface: 127.0.0.1@{port}\nusername: \"\"\nchroot: \"\"\ndirectory: \"\"\npidfile: \"\"\nuse-syslog: no\nlog-queries: yes\n\
             module-config: iterator\ndo-not-query-address: 0.0.0.0/0\ndo-not-query-address: ::/0\nlocal-zone: \".\" static\n{}",
            zones.chain(records).collect::<String>()
        );
        fs::write(directory.path().join("unbound.conf"), settings).unwrap();
        let mut command = Command::new(unpacked("unbound/usr/sbin/unbound"));
        command.args(["-dd", "-c"]).arg(directory.path().join("unbound.conf"));
        let mut daemon =
            Daemon::spawn(command.stderr(File::create(directory.path().join("log")).unwrap()));
        daemon.wait_until_logged(&directory.path().join("log"), "start of service");
        Self { _daemon: daemon, port, directory }
    }

    /// The line of Greygate's settings that points to this server.
    pub fn setting(&self) -> String {
        format!("dns.servers = ['127.0.0.1:{}']\n", self.port)
    }

    /// Has a line for each query.
    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap()
    }
}
