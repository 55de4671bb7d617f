//! `-fsanitize-ignorelist=` leaves what it lists unchecked, and nothing else.

use crate::common::{Run, Sandbox};
use crate::{ONE_OF_EACH, explore};

#[test]
fn listed_functions_and_files_are_not_checked() {
    for front_end in ONE_OF_EACH {
        let sandbox = Sandbox::new()
            .using(front_end)
            .copying("compilers/plain/listed.c")
            .copying("compilers/programs/two_threads.h");
        let verdicts = |list: &str, option: &str| {
            sandbox.write("list.txt", list);
            sandbox
                .cc(&format!("-O2 -Werror -fsanitize=thread {option} listed.c"))
                .succeeds_silently();
            ["misses", "hits"].map(|case| explore(&sandbox, &format!("a.out {case}")).verdict)
        };
        let option = "-fsanitize-ignorelist=list.txt";
        let by_name = verdicts("fun:note_m*\n[address]\nfun:note_hit\n", option);
        assert_eq!(by_name, ["clean", "race"], "{front_end:?}");
        sandbox.write("flags", "-fsanitize-blacklist=list.txt");
        assert_eq!(verdicts("src:*listed.c\n", "@flags"), ["clean", "clean"], "{front_end:?}");
        let cancelled = verdicts("fun:*\n", &format!("{option} -fno-sanitize-ignorelist"));
        assert_eq!(cancelled, ["race", "race"], "{front_end:?}");
    }
}

#[test]
fn a_faulty_list_is_refused() {
    let sandbox = Sandbox::new().using(ONE_OF_EACH[0]).copying("compilers/plain/race.c");
    sandbox
        .cc("-fsanitize-ignorelist=none.txt race.c")
        .fails_saying("cannot read the ignore list none.txt");
    sandbox.write("list.txt", "fun:main\nnote_miss\n");
    sandbox
        .cc("-fsanitize-ignorelist=list.txt race.c")
        .fails_saying("list.txt:2: expected `fun:NAME`");
}

#[test]
fn a_list_is_among_the_dependencies() {
    for front_end in ONE_OF_EACH {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        sandbox.write("a list", "fun:main\n");
        sandbox
            .cc("-MD -MP -MF rule -c race.c")
            .arg("-fsanitize-ignorelist=a list")
            .succeeds_silently();
        let rule = sandbox.read("rule").replace("\\\n", "");
        assert!(rule.lines().next().unwrap().contains("a\\ list"), "{front_end:?}: {rule}");
    }
}
