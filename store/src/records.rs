//! A type for each kind of record. After each field stands the field of `Record` that stores it.

use std::collections::BTreeMap;

use crate::{Kind, Origin, Record, Time};

macro_rules! records {
    ($($(#[$about:meta])* $name:ident for $($kind:ident)|+ $(, always $flag:ident)? {
        $($(#[$meta:meta])* $field:ident: $type:ty = $stored:ident,)*
    })*) => {
        /// A record of any kind.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Typed { $($name($name),)* }

        impl Typed {
            pub fn of(kind: Kind, record: Record) -> Self {
                match kind { $($(Kind::$kind)|+ => Self::$name(record.into()),)* }
            }
        }

        impl From<Typed> for Record {
            fn from(typed: Typed) -> Self {
                match typed { $(Typed::$name(record) => record.into(),)* }
            }
        }

        $($(#[$about])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $name { $($(#[$meta])* pub $field: $type,)* }

        impl From<Record> for $name {
            fn from(record: Record) -> Self {
                Self { $($field: record.$stored.convert(),)* }
            }
        }

        impl From<$name> for Record {
            fn from(typed: $name) -> Self {
                Self { $($stored: typed.$field.convert(),)* $($flag: true,)? ..Self::default() }
            }
        })*
    };
}

records! {
    /// Mail that waits, or has passed.
    Tuple for Tuple | FormTuple | PostgreyTuple | MilterGreylistTuple {
        first_attempt: Time = first,
        last_use: Time = last,
        expires: Time = expires,
        passed: bool = passed,
        /// Set if the pass ends before the record does.
        pass_ends: Option<Time> = revoked,
        /// This wait began after such a pass had ended.
        is_second_wait: bool = deferred,
        /// The wait ended with a proven retry.
        proven: bool = proven,
        /// The client that it belongs to: the one that proved it, or else the first.
        origin: Origin = origin,
    }

    /// One machine's way to the auto-whitelist.
    Client for Client | FormClient {
        first_seen: Time = first,
        /// The last pass that counted.
        last_pass: Time = last,
        expires: Time = expires,
        passes: u32 = proven,
        trusted: bool = passed,
        /// Domain and pool trust from before this time does not cover the client.
        revoked: Option<Time> = revoked,
        origin: Origin = origin,
    }

    /// Trust in a sender's domain, from one pool or network.
    Domain for Domain, always passed {
        earned: Time = first,
        last_use: Time = last,
        expires: Time = expires,
        /// It was earned by a retry from `origin`.
        proven: bool = proven,
        origin: Origin = origin,
    }

    /// How well a pool retries.
    Pool for Pool {
        /// When `trusted` took its value.
        since: Time = first,
        last_use: Time = last,
        expires: Time = expires,
        trusted: bool = passed,
        retries: u32 = proven,
        deferrals: u32 = deferred,
        /// The host that last proved a retry.
        origin: Origin = origin,
    }

    /// Someone whom one of our users wrote to.
    Reply for Reply, always passed {
        first_written: Time = first,
        last_use: Time = last,
        expires: Time = expires,
    }

    /// An operator's whitelist entry.
    Entry for Whitelist, always passed {
        added: Time = first,
        changed: Time = last,
        expires: Option<Time> = expires,
        note: String = note,
    }

    /// One day's statistics.
    Day for Day {
        start: Time = first,
        last_new_tuple: Time = last,
        expires: Time = expires,
        counts: BTreeMap<String, u64> = counts,
    }

    /// A client that looks like a mail server and has not come back.
    Silent for Silent {
        first_seen: Time = first,
        last_seen: Time = last,
        expires: Time = expires,
        deferrals: u32 = deferred,
        last_sender: String = note,
        origin: Origin = origin,
    }

    /// While this lasts, the tuples of another program are looked up.
    Import for Import {
        first_use: Time = first,
        last_use: Time = last,
        expires: Time = expires,
    }
}

impl Tuple {
    /// Its pass has ended, so it lets nothing through and nothing waits on it.
    pub fn has_lapsed(&self, now: Time) -> bool {
        self.passed && self.pass_ends.is_some_and(|ends| ends < now)
    }
}

/// Between a field's type and the type that stores it.
trait Convert<To> {
    fn convert(self) -> To;
}

impl<T> Convert<T> for T {
    fn convert(self) -> T {
        self
    }
}

macro_rules! conversions {
    ($($from:ty => $to:ty: $how:expr;)*) => {
        $(impl Convert<$to> for $from {
            fn convert(self) -> $to {
                ($how)(self)
            }
        })*
    };
}

conversions! {
    Time => Option<Time>: Some;
    Option<Time> => Time: |time: Self| time.unwrap_or(Time::MAX);
    bool => u32: u32::from;
    u32 => bool: |count: Self| count > 0;
}
