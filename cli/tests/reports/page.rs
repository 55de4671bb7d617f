//! The HTML page, in headless Chromium.

use std::fs;

use serde_json::{Value, json};

use crate::common::Sandbox;
use crate::programs::{MARKUP_NAME, saved};

/// Loads the page for `t.c11trace` and gives what `body`, a script run after the page's own, returns.
fn in_browser(sandbox: &Sandbox, body: &str) -> Value {
    let page = sandbox.run("c11analyze --format html t.c11trace").exits(1).stdout;
    let probe = format!(
        "<script>
           const all = (selector) => [...document.querySelectorAll(selector)];
           const shown = (selector) => all(selector).filter((it) => it.checkVisibility());
           const answer = new TextEncoder().encode(JSON.stringify((() => {{ {body} }})()));
           document.documentElement.innerHTML = `answer:${{answer.join(' ')}}:`;
         </script>"
    );
    fs::write(sandbox.path("page.html"), page + &probe).unwrap();
    let as_root = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
    let ran = sandbox.run(&format!(
        "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync \
         --disable-background-networking --disable-component-update {as_root} \
         --user-data-dir=\"$PWD/profile\" --dump-dom \"file://$PWD/page.html\""
    ));
    let dom = ran.exits(0).stdout;
    let answer = dom.split("answer:").nth(1).and_then(|rest| rest.split(':').next()).unwrap();
    let bytes = answer.split(' ').map(|byte| byte.parse().expect("the script ran to its end"));
    serde_json::from_slice(&bytes.collect::<Vec<u8>>()).unwrap()
}

#[test]
fn the_page_has_lanes_edges_stale_marks_and_source_on_click() {
    let name = "assertion_after_stale_read.c";
    let seen = in_browser(
        &saved(name, name),
        "const line = () => shown('.code mark').map((it) => it.lastChild.textContent.trim());
         const first = line();
         all('.event.stale').at(-1).click();
         const boxes = all('.event').map((it) => it.getBoundingClientRect());
         const meet = (a, b) => a != b && a.left == b.left && a.top <= b.top && b.top < a.bottom;
         return {
           lanes: shown('.lane').map((it) => it.textContent),
           edges: ['rf', 'sw', 'missed'].map((it) => shown('.edge.' + it).length > 0),
           overlap: boxes.some((a) => boxes.some((b) => meet(a, b))),
           lines: [first, line()],
           picked: all('.edge.picked').map((it) => it.classList[1]),
         };",
    );
    let load = "int got = atomic_load_explicit(&payload, memory_order_relaxed);";
    let expected = json!({
        "lanes": ["T0 (main)", "T1"],
        "edges": [true, true, true],
        "overlap": false,
        "lines": [["assert(got == -7);"], [load]],
        "picked": ["missed"],
    });
    assert_eq!(seen, expected);
}

#[test]
fn markup_in_a_file_name_the_source_and_the_output_stays_text() {
    let seen = in_browser(
        &saved("markup.c", MARKUP_NAME),
        "all('.event').forEach((it) => it.click());
         return {
           title: document.title,
           foreign: all('img, [src], link').length,
           scripts: document.scripts.length,
           text: document.body.innerText,
         };",
    );
    let counts = [&seen["title"], &seen["foreign"], &seen["scripts"]];
    assert_eq!(counts, [&json!("c11trace: t.c11trace"), &json!(0), &json!(2)]);
    let text = seen["text"].as_str().unwrap();
    let output = "</pre><script>document.title='ran'</script><img src=x>]]> \"q\" \\N &lt;";
    for wanted in [MARKUP_NAME, output, "</h2><img src=x>", "T1 (<img src=x>)"] {
        assert!(text.contains(wanted), "no {wanted} in {text}");
    }
}
