//! A pass serves only the one who earned it.

use crate::prelude::*;

#[test]
fn the_very_same_sender_may_retry_from_anywhere() {
    for [real, other] in FOLDED {
        for privacy in [false, true] {
            let site = Site::new(&format!("{NO_TRUST}store.privacy = {privacy}"));
            let _daemon = site.start();
            site.proves(&service(2).from(real));
            site.defers(&mail().at("203.0.113.1").from(other));
            site.wait(60);
            site.passes(&mail().at("198.51.100.1").from(other));
        }
    }
}

#[test]
fn a_tuple_that_was_stored_folded_serves_only_its_own_pool() {
    let site = Site::new(NO_TRUST);
    let row = r##"{"key":{"kind":"tuple","sender":"#@service.example","recipient":"bob@example.com"},"record":{"first":"2033-05-17T00:00:00Z","last":"2033-05-17T00:05:00Z","expires":"2033-06-17T00:00:00Z","passed":true,"origin":{"address":"192.0.2.1","network":"192.0.2.0/24","pool":"service.example"}}}"##;
    site.write("export", format!("{{\"greygate_format\":1}}\n{row}\n"));
    site.run("import export");
    let _daemon = site.start();
    site.passes(&service(3).from(FOLDED[0][0]));
    site.defers(&mail().at("203.0.113.1").from(FOLDED[0][1]));
    site.defers(&mail().at("203.0.114.1").from("#@service.example"));
}
