//! The items of `greygate::config`.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::path::PathBuf;
use std::str::FromStr;

use greygate::config::{
    GeoIpSettings, Hours, Many, Matching, ReplyTemplate, RuleSettings, Settings, Span,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

#[test]
fn sections() {
    implement!(GeoIpSettings: Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned);
    let all = Settings::default();
    fields!(all => geoip: GeoIpSettings);
    fields!(all.geoip => files: Many<PathBuf>);
    fields!(all.greylist => pause_address: Option<String>, pause: Span);
    fields!(all.auto_whitelist => lifetime: Option<Span>);
    fields!(all.http => page_password_file: Option<PathBuf>);
    fields!(RuleSettings::default() =>
        client_files: Many<PathBuf>, sender_files: Many<PathBuf>, recipient_files: Many<PathBuf>,
        tls: Option<bool>, cert_verified: Option<bool>, cert_subject: Option<Many<String>>,
        macros: BTreeMap<String, Many<String>>, time: Option<Many<Hours>>,
        country: Option<Many<String>>, asn: Option<Many<u32>>, also: Many<RuleSettings>,
        not: Many<RuleSettings>, matching: Matching, reply: Option<ReplyTemplate>,
    );
}

#[test]
fn values() {
    implement!(Matching: Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
    assert_eq!(Matching::default(), Matching::Greygate);
    assert_eq!(
        json!([Matching::Greygate, Matching::MilterGreylist]),
        json!(["greygate", "milter-greylist"])
    );

    implement!(Hours: Clone + Debug + Eq + Display + Serialize + DeserializeOwned);
    implement!(Hours: FromStr<Err = String>);
    let text = "Mon-Fri 08:00-18:00";
    assert_eq!(text.parse::<Hours>().unwrap().to_string(), text);
}
