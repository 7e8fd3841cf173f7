//! A client's country and AS number, from files in MaxMind's format.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use maxminddb::{PathElement::Key, Reader};

pub(crate) struct GeoIp(Vec<Reader<Vec<u8>>>);

impl GeoIp {
    /// The files are read whole, so that an updater may replace them at any time.
    pub(super) fn open(files: &[PathBuf]) -> Result<Self> {
        let open = |path: &PathBuf| {
            Reader::open_readfile(path).with_context(|| {
                format!("geoip.files: cannot read {}; expected a .mmdb file", path.display())
            })
        };
        files.iter().map(open).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// MaxMind and DB-IP store the code under `country.iso_code`, and IPinfo under `country_code`.
    pub fn country(&self, ip: IpAddr) -> Option<&str> {
        self.find(ip, &[Key("country"), Key("iso_code")])
            .or_else(|| self.find(ip, &[Key("country_code")]))
    }

    pub fn asn(&self, ip: IpAddr) -> Option<u32> {
        self.find(ip, &[Key("autonomous_system_number")])
            .or_else(|| self.find::<&str>(ip, &[Key("asn")])?.strip_prefix("AS")?.parse().ok())
    }

    /// The value at `path` from the first file that has one. A damaged record counts as missing.
    fn find<'a, T: serde::Deserialize<'a>>(
        &'a self,
        ip: IpAddr,
        path: &[maxminddb::PathElement<'_>],
    ) -> Option<T> {
        self.0.iter().find_map(|file| file.lookup(ip).ok()?.decode_path(path).ok()?)
    }
}
