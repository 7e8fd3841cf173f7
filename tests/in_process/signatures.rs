//! Checks that the compiler makes on public items.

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
        $($crate::signatures::same_type(&$value.$field, std::marker::PhantomData::<$type>);)+
    }};
}

pub fn same_type<T>(_: &T, _: std::marker::PhantomData<T>) {}

/// Awaiting through this shows that the future may be spawned.
pub fn sendable<F: Future + Send>(future: F) -> F {
    future
}
