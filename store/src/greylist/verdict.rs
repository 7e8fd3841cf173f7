//! What the store answers.

use std::time::Duration;

use crate::{Origin, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    pub reason: Reason,
    /// The mail is to be deferred, and will pass after this long.
    pub defer: Option<Duration>,
    /// The first attempt, if this is the pass that ends a wait.
    pub came_back: Option<(Time, Origin)>,
    /// What that shows, if the whole delay was served.
    pub retry: Option<Retry>,
    /// The sender's domain was trusted from here already.
    pub(crate) had_domain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retry {
    /// It came in time, from where the first attempt did.
    Proven,
    /// It could as well be a campaign that repeats itself.
    Late,
    /// From another pool and network.
    Elsewhere,
}

/// Why mail passes or waits. The caller finds some of these without asking the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reason {
    New,
    EarlyRetry,
    LateRetry,
    Tuple,
    Authenticated,
    Local,
    ClientWhitelist,
    SenderWhitelist,
    RecipientWhitelist,
    Rule,
    Bounce,
    Reply,
    TrustedClient,
    TrustedDomain,
    TrustedPool,
    StoreError,
    InternalError,
}

impl Reason {
    /// Log tools and the stored days depend on these words. Where postgrey has one, it is postgrey's.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::EarlyRetry => "early-retry",
            Self::LateRetry => "late-retry",
            Self::Tuple => "triplet found",
            Self::Authenticated => "authenticated",
            Self::Local => "local client",
            Self::ClientWhitelist => "client whitelist",
            Self::SenderWhitelist => "sender whitelist",
            Self::RecipientWhitelist => "recipient whitelist",
            Self::Rule => "rule",
            Self::Bounce => "null sender",
            Self::Reply => "reply",
            Self::TrustedClient => "client AWL",
            Self::TrustedDomain => "domain AWL",
            Self::TrustedPool => "pool AWL",
            Self::StoreError => "store error",
            Self::InternalError => "internal error",
        }
    }

    /// Whether mail passes because of something that the store has learnt.
    pub fn is_earned(self) -> bool {
        matches!(
            self,
            Self::Tuple
                | Self::Reply
                | Self::TrustedClient
                | Self::TrustedDomain
                | Self::TrustedPool
        )
    }

    /// Whether one of our own users is writing.
    pub fn is_outbound(self) -> bool {
        matches!(self, Self::Authenticated | Self::Local)
    }
}
