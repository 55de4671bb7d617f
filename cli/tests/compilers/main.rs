//! c11cc and c11cxx over each front end, tested by running what they build.
//!
//! Needs gcc, g++, clang-19, clang-22, their llvm-dev packages, lld-22, libc++-22-dev, cmake and
//! make, and a processor with AVX2. A missing tool fails the test that needs it.

mod cache;
mod choice;
mod driver;
mod ignore_lists;
mod linking;
mod optimiser;
mod pass;
mod programs;
mod projects;
mod sandbox;
