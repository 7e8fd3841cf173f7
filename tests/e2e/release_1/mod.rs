//! What release 1 (commit e1fd1a9) promised still holds.
//!
//! These files and tests/fixtures/release-1 are frozen: when one fails, mend the product. They
//! name nothing that came later, and leave open when trust is earned and how texts are worded.

// A signature is spelt out in order to pin it.
#![allow(clippy::type_complexity)]

/// Compiles only if each type has the traits, and can be handed to another thread.
macro_rules! implement {
    ($($type:ty),+: $($traits:tt)*) => {{
        fn check<T: Send + Sync + Unpin + 'static + $($traits)*>() {}
        $(check::<$type>();)+
    }};
}

/// Compiles only if the value has these public fields, of exactly these types.
macro_rules! fields {
    ($value:expr => $($field:tt: $type:ty),+ $(,)?) => {{
        $($crate::release_1::same_type(&$value.$field, std::marker::PhantomData::<$type>);)+
    }};
}

mod backend;
mod config;
mod engine;
mod files;
mod output;
mod records;
mod samples;
mod store;

fn same_type<T>(_: &T, _: std::marker::PhantomData<T>) {}

/// Awaiting through this shows that the future may be spawned.
fn sendable<F: Future + Send>(future: F) -> F {
    future
}
