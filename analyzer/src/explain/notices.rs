//! Reports on misuses of locks and threads, and warnings. The verdict names their events already.

use c11trace_format::{EventId, Notice, Span, Trace};

use super::describe::Describer;
use super::graph::GraphRequest;
use super::signature::{Signature, sign};
use super::{blank, on_symbols};
use crate::check::{Incident, NestedLock, Verdict};
use crate::finding::{Key, cycle_key, incident_key};
use crate::report::{Note, Report, Site, Stack, Tone};

/// How many steps of a cycle are shown.
const MOST_STEPS: usize = 16;

/// The events that the reports name.
pub fn events(verdict: &Verdict) -> impl Iterator<Item = EventId> {
    let incidents = verdict.incidents.iter().filter(|it| !it.notice.is_remark());
    let steps = verdict.lock_cycles.iter().flat_map(|cycle| cycle.iter().take(MOST_STEPS));
    (incidents.flat_map(|it| it.earlier.into_iter().chain([it.event])))
        .chain(steps.flat_map(|step| [step.outer, step.inner]))
}

/// One report for each misuse and warning that differs in the source.
pub fn reports(trace: &Trace<'_>, verdict: &Verdict, describer: &mut Describer<'_>) -> Vec<Report> {
    let mut all = Vec::new();
    for incident in &verdict.incidents {
        all.extend(incident_key(trace, incident).map(|key| of_incident(key, incident, describer)));
    }
    for cycle in &verdict.lock_cycles {
        all.push(of_cycle(cycle_key(trace, cycle), cycle, describer));
    }
    let mut distinct: Vec<Report> = Vec::new();
    for mut report in all {
        if let Some(same) = distinct.iter_mut().find(|it| it.identity == report.identity) {
            same.keys.append(&mut report.keys);
            continue;
        }
        let sites = report.sites.iter().chain(report.notes.iter().flat_map(|note| &note.sites));
        let events = sites.filter_map(|site| site.event.map(EventId)).collect();
        let request = GraphRequest { events, context: true, ..GraphRequest::default() };
        report.graph = describer.graph(&request, trace.events());
        report.notes.extend(on_symbols(&report, describer));
        distinct.push(report);
    }
    distinct
}

/// The title, and what to do.
fn wording(notice: Notice, it: &str, signal: u64) -> (String, &'static str) {
    match notice {
        Notice::UnlockOfFree => {
            (format!("unlock of {it}, which is not locked"), "unlock it once for each lock")
        }
        Notice::UnlockOfAnothers => (
            format!("unlock of {it}, which another thread holds"),
            "unlock it in the thread that locked it; to hand it over, use a semaphore",
        ),
        Notice::UnlockInWrongMode => (
            format!("unlock of {it} in another mode than it was locked in"),
            "end a read lock by a read unlock, and a write lock by a write unlock",
        ),
        Notice::LockOfHeld => (
            format!("lock of {it} succeeds while it is held"),
            "the lock does not exclude, or its annotations miss an unlock",
        ),
        Notice::DestroyOfHeld => {
            (format!("destruction of {it} while it is locked"), "unlock it first")
        }
        Notice::DestroyOfAwaited => {
            (format!("destruction of {it} while a thread waits on it"), "wake every waiter first")
        }
        Notice::UseOfDestroyed => (
            format!("use of {it} after it was destroyed"),
            "destroy it only after its last use, or initialise it again",
        ),
        Notice::JoinOfJoined => (
            "second join of a thread".into(),
            "join or detach each thread once; after that its handle may name another thread",
        ),
        Notice::LockStillHeld => {
            (format!("{it} is held where no lock may be"), "unlock it before this point")
        }
        Notice::ThreadLeak => (
            "a thread is never joined or detached".into(),
            "join it or detach it; until then its stack stays allocated",
        ),
        Notice::HandlerAllocates => (
            format!("the handler of signal {signal} allocates or frees"),
            "the signal may interrupt the allocator; set a flag, and do the work outside the handler",
        ),
        Notice::HandlerChangesErrno => (
            format!("the handler of signal {signal} changes errno"),
            "save errno as the handler begins, and restore it before it returns",
        ),
        Notice::AccessesIgnored
        | Notice::CallsUnseen
        | Notice::MayFailSpuriously
        | Notice::BusyLibrary => {
            unreachable!("it has no key")
        }
    }
}

fn of_incident(key: Key, incident: &Incident, describer: &mut Describer<'_>) -> Report {
    let &Incident { notice, address, .. } = incident;
    let it = describer.memory(Some(Span::new(address, 1)));
    let mut report = blank(key.kind);
    let help;
    (report.title, help) = wording(notice, &it, address);
    report.notice = Some(notice);
    report.variable = describer.resolver.variable(address).map(|variable| variable.name);
    if notice != Notice::ThreadLeak || incident.earlier.is_none() {
        report.sites.push(describer.site(incident.event, ""));
    }
    report.sites.extend(incident.earlier.map(|earlier| match notice {
        Notice::UseOfDestroyed => labelled(describer, earlier, "destroyed it"),
        Notice::JoinOfJoined => labelled(describer, earlier, "joined it first"),
        Notice::ThreadLeak => describer.site(earlier, ", which ends and is left"),
        _ => labelled(describer, earlier, "locked it"),
    }));
    finish(report, key, 1, help)
}

fn of_cycle(key: Key, cycle: &[NestedLock], describer: &mut Describer<'_>) -> Report {
    let mut report = blank(key.kind);
    let mut names = Vec::new();
    for step in cycle.iter().take(MOST_STEPS) {
        let [outer, inner] = [step.outer, step.inner].map(|event| {
            let span = describer.step(event).and_then(|step| step.span);
            describer.memory(span)
        });
        let mut site =
            labelled(describer, step.inner, &format!("locks {inner} while it holds {outer}"));
        let mut sites = vec![describer.site(step.outer, "")];
        leave_wrapper([&mut site.stack, &mut sites[0].stack], describer);
        report.sites.push(site);
        report.notes.push(Note {
            tone: Tone::Aside,
            message: format!("{outer} was locked"),
            sites,
        });
        names.push(outer);
    }
    let locks = match &names[..] {
        [first, second] => format!("{first} and {second}"),
        _ => format!("{} locks", cycle.len()),
    };
    report.title = format!("{locks} are taken in orders that can deadlock");
    let help = "take them in one order everywhere, or together with std::scoped_lock";
    finish(report, key, MOST_STEPS, help)
}

/// Where two locks are taken on one line for two callers, that line only wraps the lock, and the calls are the places.
fn leave_wrapper(stacks: [&mut Stack; 2], describer: &mut Describer<'_>) {
    let own = |stack: &Stack| Vec::from_iter((0..stack.0.len()).filter(|&at| !stack.0[at].library));
    let mut pairs = own(stacks[0]).into_iter().zip(own(stacks[1]));
    let Some(first) = pairs.clone().next() else { return };
    let callers =
        pairs.find(|&(one, other)| stacks[0].0[one].place() != stacks[1].0[other].place());
    let is_recursion =
        |(one, _): &(usize, _)| stacks[0].0[*one].function == stacks[0].0[first.0].function;
    if let Some((one, other)) = callers.filter(|it| !is_recursion(it)) {
        for (stack, caller) in stacks.into_iter().zip([one, other]) {
            *stack = describer.resolver.with_excerpt(Stack(stack.0.split_off(caller)));
        }
    }
}

fn labelled(describer: &mut Describer<'_>, event: EventId, did: &str) -> Site {
    let site = describer.site(event, "");
    let Some(step) = describer.step(event) else { return site };
    Site { label: format!("{} {did}", describer.thread(step.thread)), ..site }
}

/// The first `telling` sites make its identity.
fn finish(mut report: Report, key: Key, telling: usize, help: &str) -> Report {
    let sites = report.sites.iter().take(telling).map(|site| Signature::of(&site.stack));
    let what = report.notice.map(|notice| Signature::word((notice as u8).to_string()));
    let parts = Vec::from_iter(sites.chain(what));
    sign(&mut report, &parts);
    report.keys.push(key);
    report.notes.push(Note::new(Tone::Help, help));
    report
}
