//! The laws that make an import safe to repeat, in any order.

use proptest::prelude::*;

use super::{Host, HostState, Pool, Typed, merged};
use crate::{Kind, Origin, Record, Time};

/// Few values for each field, so that ties and equal times are common.
fn record() -> impl Strategy<Value = Record> {
    let time = || (0..4_u64).prop_map(Time::from_secs);
    let text = || prop::sample::select(vec!["", "learnt", "x"]);
    let reported = Host {
        machine: "a".into(),
        network: "n".into(),
        state: HostState::Reported,
        since: Time::default(),
    };
    let reported = Record::from(Pool { hosts: vec![reported], ..Pool::default() }).counts;
    let names = ["late", "let-in", "odd", reported.keys().next().unwrap()].map(String::from);
    let counts = prop::collection::btree_map(prop::sample::select(names.to_vec()), 0..3_u64, 0..3);
    let times = (time(), time(), prop::option::of(time()), prop::option::of(time()));
    (times, any::<bool>(), 0..3_u32, 0..3_u32, text(), text(), counts).prop_map(
        |((first, last, expires, revoked), passed, proven, deferred, address, note, counts)| {
            let (origin, note) =
                (Origin { address: address.into(), ..Origin::default() }, note.into());
            Record { first, last, expires, passed, proven, deferred, revoked, origin, note, counts }
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn merging_is_safe_to_repeat_and_in_any_order(
        a in record(), b in record(), c in record(), now in 0..4_u64,
    ) {
        for &kind in Kind::ALL {
            let merge = |one: &Record, other: &Record| merged(kind, one, other, Time::from_secs(now));
            let both = merge(&a, &b);
            prop_assert_eq!(&both, &merge(&b, &a), "{:?} in either order", kind);
            prop_assert_eq!(&both, &merge(&both, &b), "{:?} twice", kind);
            prop_assert_eq!(merge(&both, &c), merge(&a, &merge(&b, &c)), "{:?} in groups", kind);
            let stored = Record::from(Typed::of(kind, a.clone()));
            prop_assert_eq!(&merge(&stored, &stored), &stored, "{:?} with itself", kind);
        }
    }
}
