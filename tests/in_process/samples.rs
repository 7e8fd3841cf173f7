//! The comparison of today's JSON with a release's notices what it should.

use greygate_tests::releases::samples::keeps;

#[test]
fn only_additions_and_unstable_values_may_differ() {
    let is_kept = |new: &str| {
        let old = serde_json::json!([{ "kind": "a", "count": 1 }]);
        keeps(&old, &serde_json::from_str(new).unwrap(), "", |name| name == "kind").is_ok()
    };
    assert!(is_kept(r#"[{"end": true}, {"kind": "a", "count": 2, "more": 0}]"#));
    for new in [
        "[]",
        r#"[{"kind": "a"}]"#,
        r#"[{"kind": "b", "count": 1}]"#,
        r#"[{"kind": "a", "count": "1"}]"#,
    ] {
        assert!(!is_kept(new), "{new}");
    }
}
