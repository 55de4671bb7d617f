//! The formats for tools, read back by parsers other than ours.

use roxmltree::{Document, ParsingOptions};
use serde_json::json;

use crate::common::{Sandbox, column};
use crate::made;
use crate::programs::{MARKUP_NAME, saved, traced};

#[test]
fn junit_holds_the_report_as_text_and_an_unread_trace_as_an_error() {
    let sandbox = saved("markup.c", MARKUP_NAME);
    let xml = sandbox.run("c11analyze --format junit t.c11trace '<missing>'").exits(1).stdout;
    let xml = Document::parse(&xml).unwrap();
    let only = |tag| xml.descendants().find(|node| node.has_tag_name(tag)).unwrap();
    let counts =
        ["tests", "failures", "errors"].map(|name| only("testsuite").attribute(name).unwrap());
    assert_eq!(counts, ["2", "1", "1"]);
    for tag in ["testsuites", "testsuite", "testcase"] {
        assert!(only(tag).attribute("time").unwrap().parse::<f64>().is_ok());
    }
    assert_eq!(only("testsuite").attribute("skipped"), Some("0"));
    assert_eq!(
        only("testsuite").attribute("timestamp").unwrap().len(),
        "2001-02-03T04:05:06".len()
    );
    assert_eq!(only("failure").attribute("type"), Some("assertion"));
    let text = only("failure").text().unwrap();
    assert!(text.contains(MARKUP_NAME) && text.contains("<img src=x>]]> \"q\" \\N &lt;"), "{text}");
    assert!(only("error").attribute("message").unwrap().starts_with("<missing>: "));
}

#[test]
fn a_clean_trace_is_a_passing_case_and_an_empty_list_of_results() {
    let sandbox = Sandbox::new();
    made::clean(&sandbox, "t");
    let xml = sandbox.run("c11analyze --format junit t").exits(0).stdout;
    let xml = Document::parse(&xml).unwrap();
    let cases = Vec::from_iter(xml.descendants().filter(|node| node.has_tag_name("testcase")));
    assert!(cases.len() == 1 && !cases[0].has_children());
    let sarif = |paths| sandbox.run(&format!("c11analyze --format sarif {paths}")).json();
    assert_eq!(sarif("t")["runs"][0]["results"], json!([]));
    assert_eq!(sarif("t")["runs"][0]["invocations"][0]["executionSuccessful"], true);
    assert_eq!(sarif("t missing")["runs"][0]["invocations"][0]["executionSuccessful"], false);
}

#[test]
fn sarif_points_at_both_accesses() {
    let log = traced("race_on_heap.c").run("c11analyze --format sarif t.c11trace").exits(1).json();
    assert_eq!(log["version"], "2.1.0");
    assert_eq!(column(&log["runs"][0]["tool"]["driver"]["rules"], "id"), json!(["race"]));
    let result = &log["runs"][0]["results"][0];
    let place = json!({
        "artifactLocation": { "uri": "race_on_heap.c" },
        "region": { "startLine": 19, "startColumn": 20 },
    });
    assert_eq!(
        (&result["ruleId"], &result["locations"][0]["physicalLocation"]),
        (&json!("race"), &place)
    );
    assert_eq!(result["relatedLocations"][0]["physicalLocation"]["region"]["startLine"], 10);
}

#[test]
fn sarif_makes_no_link_or_placeholder_of_the_programs_text() {
    let log = saved("markup.c", MARKUP_NAME).run("c11analyze --format sarif t.c11trace").json();
    let result = &log["runs"][0]["results"][0];
    assert!(result["message"]["text"].as_str().unwrap().contains(r"\[link\](1) {{0}}"));
    let artifact = &result["locations"][0]["physicalLocation"]["artifactLocation"];
    assert_eq!(artifact["uri"], "%3Cimg%20src%3Dx%3E%20%22%26%27.c");
}

/// The labels that Graphviz draws.
fn drawn(sandbox: &Sandbox) -> Vec<String> {
    let ran = sandbox.run("c11analyze --format dot t.c11trace > graph; dot -Tsvg graph").exits(0);
    assert_eq!(ran.stderr, "");
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let svg = Document::parse_with_options(&ran.stdout, options).unwrap();
    let labels = svg.descendants().filter(|node| node.has_tag_name("text"));
    labels.filter_map(|node| node.text().map(str::to_owned)).collect()
}

#[test]
fn graphviz_draws_the_edges_and_keeps_text_as_text() {
    let labels = drawn(&traced("assertion_after_stale_read.c"));
    for wanted in ["T1", "rf", "sw", "missed", "loads 3 from `payload` (relaxed), stale"] {
        assert!(labels.iter().any(|label| label == wanted), "no {wanted} in {labels:?}");
    }
    let name = "\"]; \\N &lt;.c";
    let labels = drawn(&saved("markup.c", name));
    assert!(labels.iter().any(|label| label.starts_with(name)), "{labels:?}");
}
