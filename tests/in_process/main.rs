//! Tests that call the libraries, and so need no root, no server and no installed package. A plain
//! `cargo test` runs them. There is one file for each behaviour, in one program so that it is
//! linked once.

mod store;

mod prelude {
    pub use greygate_tests::*;
}
