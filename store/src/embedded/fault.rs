//! Tells the faults of the database apart.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::Error;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Io(String),
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error("{0}")]
    Refused(Error),
}

impl Fault {
    pub fn unreadable_record() -> Self {
        Self::Damaged("an unreadable record".into())
    }
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error) => match error.kind() {
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                    Self::Damaged(error.to_string())
                }
                _ => Self::Io(error.to_string()),
            },
            error @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed) => {
                Self::Io(error.to_string())
            }
            error => Self::Damaged(error.to_string()),
        }
    }
}

/// redb may panic on a file that has changed under it.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Fault::Damaged("unreadable pages".into())))
}
