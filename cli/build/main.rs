//! Builds what the commands carry inside them, since `cargo install` installs only executables.

mod nested;
mod pass;
mod runtime;

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};

fn main() {
    runtime::build();
    publish_digest("RUNTIME_DIGEST", &["runtime.o", "runtime.exports", "scout.so", "preloaded.so"]);
    pass::build();
    publish_digest("PASS_DIGEST", &["pass.o"]);
    publish_digest("RUST_DIGEST", &["rust.o"]);
}

/// The cache is keyed by content, and hashing megabytes on every compilation would be felt.
fn publish_digest(variable: &str, products: &[&str]) {
    let mut hasher = DefaultHasher::new();
    for product in products {
        fs::read(nested::out_dir().join(product)).expect("it was just built").hash(&mut hasher);
    }
    println!("cargo::rustc-env={variable}={:016x}", hasher.finish());
}
