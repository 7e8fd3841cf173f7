//! A real DNS server, unbound, that answers from its own data and asks nobody else.

use std::fs::{self, File};
use std::process::Command;

use crate::net::free_port;
use crate::{Daemon, scratch, unpacked};

pub struct Dns {
    _daemon: Daemon,
    pub address: String,
    directory: tempfile::TempDir,
}

impl Dns {
    /// `zones` are names with one of unbound's local-zone types, such as `deny` for silence.
    pub fn start(zones: &[(&str, &str)], records: &[&str]) -> Self {
        let command = Command::new(unpacked("unbound/usr/sbin/unbound"));
        Self::launch(command, format!("127.0.0.1@{}", free_port()), zones, records)
    }

    /// On port 53, which is all that resolv.conf can name, in the private network of `daemon`.
    pub fn beside(daemon: &Daemon, ip: &str, zones: &[(&str, &str)], records: &[&str]) -> Self {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &daemon.0.id().to_string()]);
        command.arg(unpacked("unbound/usr/sbin/unbound"));
        Self::launch(command, format!("{ip}@53"), zones, records)
    }

    fn launch(
        mut command: Command,
        interface: String,
        zones: &[(&str, &str)],
        records: &[&str],
    ) -> Self {
        let directory = scratch();
        let zones = zones.iter().map(|(name, kind)| format!("local-zone: \"{name}\" {kind}\n"));
        let records = records.iter().map(|record| format!("local-data: '{record}'\n"));
        let settings = format!(
            "server:\ninterface: {interface}\nusername: \"\"\nchroot: \"\"\ndirectory: \"\"\npidfile: \"\"\nuse-syslog: no\nlog-queries: yes\n\
             module-config: iterator\ndo-not-query-address: 0.0.0.0/0\ndo-not-query-address: ::/0\nlocal-zone: \".\" static\n{}",
            zones.chain(records).collect::<String>()
        );
        fs::write(directory.path().join("unbound.conf"), settings).unwrap();
        command.args(["-dd", "-c"]).arg(directory.path().join("unbound.conf"));
        let mut daemon =
            Daemon::spawn(command.stderr(File::create(directory.path().join("log")).unwrap()));
        daemon.wait_until_logged(&directory.path().join("log"), "start of service");
        Self { _daemon: daemon, address: interface.replace('@', ":"), directory }
    }

    /// The line of Greygate's settings that points to this server.
    pub fn setting(&self) -> String {
        format!("dns.servers = ['{}']\n", self.address)
    }

    /// Has a line for each query.
    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap()
    }
}
