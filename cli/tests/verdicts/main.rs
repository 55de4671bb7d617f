//! What the commands conclude about broken axioms, the evaluation subjects and the committed corpus.

mod axioms;
#[allow(dead_code)]
#[path = "../../../analyzer/tests/check/builder.rs"]
mod builder;
#[path = "../common/mod.rs"]
mod common;
mod corpus;
mod headers;
mod places;
mod subjects;
