//! What release 1 (commit e1fd1a9) promised still holds.
//!
//! These files and tests/fixtures/release-1 are frozen: when one fails, mend the product. They
//! name nothing that came later, and leave open when trust is earned and how texts are worded.

mod files;
mod output;
mod samples;
