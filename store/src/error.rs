//! Why the store could not do what it was asked.

use std::path::PathBuf;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A fault that may be temporary. The back end keeps trying by itself.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// A fault that only the operator can mend.
    #[error("{0}")]
    Setup(String),
    #[error(
        "{} has format version {found}, but this Greygate reads up to {}; \
         upgrade Greygate, or point store.path at another directory",
        path.display(),
        crate::codec::FORMAT
    )]
    Newer { path: PathBuf, found: u64 },
}

impl Error {
    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}
