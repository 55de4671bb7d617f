//! Reports on how an execution ended: an assertion, a crash, an exit status, a deadlock or a timeout.

use std::collections::BTreeSet;

use c11trace_format::{Ending, EventId, Outcome, Span, ThreadId, ThreadState, Trace, Wait};

use super::context::Context;
use super::describe::Describer;
use super::history::Thread;
use super::signature::{Signature, sign};
use crate::finding::{Kind, is_failed_child};
use crate::language::Language;
use crate::render::printable;
use crate::report::{Frame, Note, Report, Site, Tone};
use crate::symbols::{Symbolizer, clipped};

/// The most threads that a report shows one by one.
const MOST_SHOWN: usize = 12;
/// The most holders named for one lock.
const MOST_HOLDERS: usize = 8;

/// A thread that the report shows.
pub struct ShownThread<'a> {
    pub state: &'a ThreadState,
    pub thread: Thread,
    born: Option<EventId>,
    /// The event that took the lock which it waits for.
    lock: Option<EventId>,
    holders: Vec<Thread>,
    /// How many more threads stand at the same place.
    alike: usize,
}

/// An ending that is a finding.
pub struct EndingDraft<'a> {
    outcome: &'a Outcome,
    /// How the program's own watchdog ended the hang that is the outcome.
    watchdog: Option<&'a Outcome>,
    /// In the order of the report's sites.
    pub threads: Vec<ShownThread<'a>>,
    hidden: Vec<&'a ThreadState>,
}

impl<'a> EndingDraft<'a> {
    pub fn new(ending: &'a Ending, context: &Context) -> Self {
        let occupant = |slot: ThreadId| {
            context.threads.get(slot.index()).copied().unwrap_or((Thread(slot.0.into()), None))
        };
        let everyone = matches!(ending.outcome, Outcome::Deadlock | Outcome::Timeout { .. });
        let mut states: Vec<&ThreadState> =
            ending.threads.iter().take(if everyone { usize::MAX } else { 1 }).collect();
        // A thread that only waits for another to end is the least to blame.
        states.sort_by_key(|state| (state.wait.as_ref().map(is_join), occupant(state.thread).0));

        let crowded = states.len() > MOST_SHOWN;
        let (mut threads, mut hidden) = (Vec::<ShownThread<'_>>::new(), Vec::new());
        for state in states {
            let room = threads.len() < MOST_SHOWN;
            match threads.iter_mut().find(|shown| crowded && shown.state.stack == state.stack) {
                Some(shown) => shown.alike += 1,
                None if room => {
                    let (thread, born) = occupant(state.thread);
                    let wait = state.wait.as_ref();
                    let lock = wait.and_then(|wait| context.locks.get(&wait.address)).copied();
                    let holders = wait.iter().flat_map(|wait| &wait.holders).take(MOST_HOLDERS);
                    let holders = holders.map(|&slot| occupant(slot).0).collect();
                    threads.push(ShownThread { state, thread, born, lock, holders, alike: 0 });
                }
                None => hidden.push(state),
            }
        }
        Self { outcome: &ending.outcome, watchdog: ending.watchdog.as_ref(), threads, hidden }
    }

    /// The events that its report is about.
    pub fn events(&self) -> Vec<EventId> {
        BTreeSet::from_iter(self.threads.iter().filter_map(|it| it.lock)).into_iter().collect()
    }

    /// The events that its report mentions in passing.
    pub fn asides(&self) -> Vec<EventId> {
        self.threads.iter().filter_map(|shown| shown.born).collect()
    }

    /// Fills in a report, whose notes so far are the causes.
    pub fn write(&self, describer: &mut Describer<'_>, report: &mut Report) {
        report.sites = self.threads.iter().map(|shown| self.site(describer, shown)).collect();
        report.title = title(self.outcome);
        if let Outcome::Assertion { file, line, .. } = self.outcome {
            place_assertion(&mut report.sites, file, *line);
        }
        let parts = self.signatures(describer, &report.sites);
        sign(report, &parts);

        if let Some(outcome) = self.watchdog {
            let message =
                format!("the program's own alarm or watchdog then ended it ({})", title(outcome));
            report.notes.push(Note::new(Tone::Aside, message));
        }

        let locks: Vec<Site> = self.events().into_iter().map(|it| describer.site(it, "")).collect();
        if !locks.is_empty() {
            let message = "where the locks were taken".to_owned();
            report.notes.insert(0, Note { tone: Tone::Cause, message, sites: locks });
        }
        if !self.hidden.is_empty() {
            let message = format!("{} more threads are not shown", self.hidden.len());
            report.notes.push(Note::new(Tone::Aside, message));
        }
        let mut frames = report.sites.iter().flat_map(|site| &site.stack.0);
        if report.kind == Kind::Deadlock
            && frames.any(|it| it.function.contains("__atomic_semaphore::_M_acquire"))
        {
            let message = "libstdc++'s counting_semaphore can lose a wake-up (GCC bug 104928); if a count is \
                left, build with -D_GLIBCXX_USE_POSIX_SEMAPHORE";
            report.notes.push(Note::new(Tone::Aside, message));
        }
        report.notes.extend(describer.origins(self.asides()));
    }

    /// What tells this failure from another.
    fn signatures(&self, describer: &mut Describer<'_>, sites: &[Site]) -> Vec<Signature> {
        let threads = self.threads.iter().zip(sites);
        match self.outcome {
            Outcome::Assertion { expression, file, line } => {
                // A panic's message holds values, which differ between executions.
                let what = match sites.first().filter(|_| is_panic(self.outcome)) {
                    Some(site) => Signature::of(&site.stack),
                    None => Signature::word(expression.clone()),
                };
                vec![Signature::line_of(file, *line), what]
            }
            Outcome::Crash { stack_overflow: true, .. } => Vec::new(),
            Outcome::Crash { signal, .. } => {
                let places = sites.iter().map(|site| Signature::of(&site.stack));
                places.chain([Signature::word(signal.to_string())]).collect()
            }
            Outcome::Exited { status } => vec![Signature::word(status.to_string())],
            // Which line of its loop a thread was on is chance.
            Outcome::Timeout { .. } => threads
                .filter(|(shown, _)| shown.state.wait.is_none())
                .map(|(_, site)| Signature::word(Signature::of(&site.stack).function))
                .collect(),
            _ => {
                let hidden = self
                    .hidden
                    .iter()
                    .map(|it| Signature::of(&describer.resolver.stack(&it.stack)));
                threads.map(|(_, site)| Signature::of(&site.stack)).chain(hidden).collect()
            }
        }
    }

    fn site(&self, describer: &mut Describer<'_>, shown: &ShownThread<'_>) -> Site {
        let action = match (self.outcome, &shown.state.wait) {
            (Outcome::Assertion { .. }, _) if is_panic(self.outcome) => "panics".to_owned(),
            (Outcome::Assertion { .. }, _) => "fails the assertion".to_owned(),
            (Outcome::Crash { stack_overflow: true, .. }, _) => "runs out of stack".to_owned(),
            (Outcome::Crash { signal: 7 | 11, address, .. }, _) => {
                format!("touches the address {address:#x}")
            }
            (Outcome::Crash { .. }, _) => "gets the signal".to_owned(),
            (Outcome::Exited { .. }, _) => "exits".to_owned(),
            (_, Some(wait)) => waiting(describer, wait, &shown.holders),
            (_, None) => "spins here".to_owned(),
        };
        let alike = match shown.alike {
            0 => String::new(),
            more => format!(", like {more} more at this place"),
        };
        let label = format!("{} {action}{alike}", describer.thread(shown.thread));
        Site { label, stack: describer.resolver.stack(&shown.state.stack), ..Site::default() }
    }
}

/// What ended a [failed child](crate::is_failed_child), and where, as a clause.
pub fn failure_of_child(trace: &Trace<'_>, symbolizer: &mut Symbolizer) -> Option<String> {
    let ending = trace.ending.as_ref().ok().filter(|_| is_failed_child(trace))?;
    let stack = symbolizer.stack(trace, ending.threads.first().map_or(&[], |it| &it.stack));
    let place = stack.user_frame().map(|frame| format!(" {frame}")).unwrap_or_default();
    let process = trace.header.process.as_ref()?;
    Some(printable(&format!("{process} failed{place}: {}", title(&ending.outcome))))
}

fn is_panic(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Assertion { file, .. } if Language::of_file(file) == Language::Rust)
}

fn title(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Assertion { expression, .. } if is_panic(outcome) => clipped(
            &expression
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty())
                .collect::<Vec<_>>()
                .join("; "),
        ),
        Outcome::Assertion { expression, .. } => {
            format!("assertion failed: {}", clipped(expression))
        }
        Outcome::Crash { stack_overflow: true, .. } => "stack overflow".to_owned(),
        Outcome::Crash { signal, .. } => format!("killed by {}", signal_name(*signal)),
        Outcome::Exited { status } => format!("the program exited with status {status}"),
        Outcome::Deadlock => "every thread is blocked".to_owned(),
        Outcome::Timeout { reason } => format!("no progress: {}", clipped(reason)),
        Outcome::Replaced | Outcome::Dropped | Outcome::Abandoned { .. } => String::new(),
    }
}

fn is_join(wait: &Wait) -> bool {
    wait.what == "the end of a thread"
}

fn waiting(describer: &mut Describer<'_>, wait: &Wait, holders: &[Thread]) -> String {
    let holders = holders.iter().map(|&it| describer.thread(it)).collect::<Vec<_>>().join(", ");
    if is_join(wait) && !holders.is_empty() {
        return format!("waits for the end of {holders}");
    }
    let mut text = format!("waits for {}", clipped(&wait.what));
    if wait.address != 0 {
        text += &format!(" at {}", describer.memory(Some(Span::new(wait.address, 1))));
    }
    if !holders.is_empty() {
        text += &format!(", held by {holders}");
    }
    text
}

/// `assert` knows its own place, which serves where there is no debug information.
fn place_assertion(sites: &mut Vec<Site>, file: &str, line: u32) {
    if sites.is_empty() {
        sites.push(Site { label: "the assertion fails".to_owned(), ..Site::default() });
    }
    let stack = &mut sites[0].stack;
    // A test that has returned is failed by the harness, whose frames say nothing.
    if Language::of_file(file) == Language::Rust && stack.0.iter().all(|frame| frame.library) {
        stack.0.clear();
    }
    if stack.user_frame().is_none_or(|frame| frame.line == 0) {
        let at = stack.0.iter().position(|frame| !frame.library).unwrap_or_else(|| {
            stack.0.push(Frame::default());
            stack.0.len() - 1
        });
        (stack.0[at].file, stack.0[at].line) = (clipped(file), line);
    }
}

/// By Linux's numbers, which are the traced program's.
fn signal_name(signal: i32) -> String {
    let name = match signal {
        4 => "SIGILL (illegal instruction)",
        5 => "SIGTRAP (trap)",
        6 => "SIGABRT (abort)",
        7 => "SIGBUS (bus error)",
        8 => "SIGFPE (arithmetic error)",
        9 => "SIGKILL",
        11 => "SIGSEGV (segmentation fault)",
        13 => "SIGPIPE (broken pipe)",
        14 => "SIGALRM (alarm)",
        15 => "SIGTERM",
        _ => return format!("signal {signal}"),
    };
    name.to_owned()
}
