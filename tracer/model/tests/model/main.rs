//! Drives the model with small programs, and has herd7's outcomes or the analyzer judge the result.

mod fold;
mod insertion;
mod litmus;
mod machine;
mod random_programs;
mod scheduler;
