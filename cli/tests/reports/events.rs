//! `--events` and its filters.

use crate::programs::traced;

#[test]
fn events_are_listed_by_thread_location_and_range() {
    let sandbox = traced("assertion_after_stale_read.c");
    let list = |filter: &str| {
        let ran = sandbox.run(&format!("c11analyze --events {filter} t.c11trace")).exits(0);
        Vec::from_iter(ran.stdout.lines().map(|line| line.trim().to_owned()))
    };
    let number = |line: &String| line.split(' ').next().unwrap().parse::<u32>().unwrap();
    let all = list("");
    let those =
        |keep: &dyn Fn(&String) -> bool| Vec::from_iter(all.iter().filter(|it| keep(it)).cloned());

    let payload = list("--location payload");
    assert_eq!(payload, those(&|line| line.contains("`payload`")));
    let find = |text: &str| payload.iter().find(|line| line.contains(text)).unwrap();
    let (old, new) = (number(find("stores 3")), number(find("stores -7")));
    let load =
        format!("(relaxed) [rf {old}, not {new}]  in main at assertion_after_stale_read.c:21");
    assert!(find("loads 3").contains(&load), "{payload:#?}");

    assert_eq!(list("--thread T1"), those(&|line| line.split(' ').nth(1) == Some("T1")));
    assert_eq!(
        list(&format!("--range {old}..{new}")),
        those(&|it| (old..=new).contains(&number(it)))
    );
    assert_eq!(
        list(&format!("--thread 1 --location payload --range {new}..")),
        [find("stores -7").clone()]
    );
    sandbox.run("c11analyze --events --location nothing t.c11trace").complains("no event matches");
    sandbox.run("c11analyze --events --range 9..1 t.c11trace").exits(2);
}

#[test]
fn a_location_can_be_an_address_inside_an_access() {
    let sandbox = crate::common::Sandbox::new();
    crate::made::race(&sandbox, "t", 0, 16);
    let count = |at: &str| {
        sandbox.run(&format!("c11analyze --events --location {at} t")).stdout.lines().count()
    };
    assert_eq!([count("0x9003"), count("0x9004")], [2, 0]);
}
