//! What a saved case needs to be tried on a later build of its test.
//!
//! The order of fields is the file format. Changing it takes a new version.

use bincode::{Decode, Encode};

/// Which test a trace is of, and where in the source its choices were made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Origin {
    /// The build tool's name for the program, such as a package and the root of a crate, or nothing.
    pub target: String,
    /// One for each choice of the script, or none at all.
    pub anchors: Vec<Anchor>,
}

/// A thread's step, named in a way that outlasts edits elsewhere.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Anchor {
    /// The user's function, and how many steps the thread had taken in it before.
    pub function: String,
    /// See [`Self::function`].
    pub in_function: u32,
    /// The text of the line there, and how many steps the thread had taken on such lines of that function.
    pub line: String,
    /// See [`Self::line`].
    pub on_line: u32,
}
