//! Many atomics and many threads take compact forms, which neither hide a race nor make one up.

use serde_json::json;

use crate::sandbox::{Sandbox, column};

#[test]
fn one_weak_order_among_many_is_found_and_nothing_else_is() {
    let sandbox = Sandbox::with("many");
    for shape in ["atomics", "threads"] {
        let explore = format!("--seed 1 --runs 8 --verify --no-shrink many -- {shape}");
        assert_eq!(sandbox.report(&explore, 0)["executions"], 8);
        let report = sandbox.report(&format!("{explore} weak"), 1);
        assert_eq!(column(&report["findings"], "kind")[0], json!("race"), "{shape}");
    }
    sandbox.report("--runs 1 --verify many -- sizes", 0);
}

#[test]
fn the_memory_limit_is_named_and_can_be_raised() {
    let sandbox = Sandbox::with("many");
    let ran = sandbox.run("c11run --runs 1 --max-memory 64K many -- atomics").exits(2);
    ran.complains("raise --max-memory").says("Not all was judged");
    sandbox.run("c11run --runs 1 --verify --max-memory 256M many -- atomics").exits(0);
}
