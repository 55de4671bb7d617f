//! The distinct findings of one command: each explained once, and saved as soon as it is seen.

mod first_sight;
mod reduction;
mod suggestion;

use std::path::{Path, PathBuf};
use std::rc::Rc;

use c11trace_analyzer::{Absorbed, Entry, Identity, Kind, Report, Suppressions, Symbolizer};
use c11trace_format::control::Plan;
use c11trace_format::{Module, Trace};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::explore::Class;
use crate::judge::{Case, Fault, Key};
use crate::launch::Program;
use crate::text::shown;
use crate::trace_folder::TraceFolder;
pub use first_sight::FirstSight;
pub use reduction::Reduction;
pub use suggestion::{SourceChange, Suggestion};

/// How many executions that show known findings through new callers are explained all the same, in
/// case they have another cause. Recursive code has no end of new callers.
const MOST_SECOND_LOOKS: usize = 8;

/// One distinct finding or warning, or a broken axiom.
pub struct Finding {
    pub entry: Entry,
    /// The suppression that hides it.
    pub hidden_by: Option<String>,
    /// The program with the arguments under which it showed, and the plan that shows it again.
    pub program: Program,
    pub plan: Rc<Plan>,
    /// The program and its libraries in that execution.
    pub modules: Rc<[Module]>,
    pub reduction: Option<Reduction>,
    pub suggestion: Option<Suggestion>,
}

impl Finding {
    pub fn identity(&self) -> Identity {
        self.entry.report.identity
    }

    /// Whether it is a bug of the program's that the user wants to hear of.
    pub fn is_bug(&self) -> bool {
        let kind = self.entry.report.kind;
        self.hidden_by.is_none() && kind != Kind::BrokenAxiom && !kind.is_warning()
    }

    /// A name for its trace.
    pub fn stem(&self) -> String {
        stem(&self.program, self.entry.report.kind.name(), self.entry.seed)
    }
}

fn stem(program: &Program, what: &str, seed: u64) -> String {
    format!("{}-{what}-{seed}", program.file_name().display())
}

/// An execution, with what all the findings that come to rest on it share.
pub struct Shown<'a> {
    case: &'a Case,
    plan: Rc<Plan>,
    modules: Rc<[Module]>,
    seed: u64,
    remark: Option<String>,
    /// Where it was saved, once that has been tried. That is done only if some report needs it.
    trace: Option<Option<PathBuf>>,
}

impl<'a> Shown<'a> {
    pub fn of(case: &'a Case) -> Self {
        let Trace { header, modules, .. } = case.trace();
        let remark = header.process.map(|process| format!("in {process}"));
        Self {
            case,
            plan: case.plan().into(),
            modules: modules.into(),
            seed: header.seed,
            remark,
            trace: None,
        }
    }
}

pub struct Findings {
    /// In order of discovery. The first has class 1: class 0 is for keys without a report.
    pub found: Vec<Finding>,
    /// What went wrong on our side or with the disk.
    pub errors: Vec<anyhow::Error>,
    pub symbolizer: Symbolizer,
    pub suppressions: Suppressions,
    /// By identity and the rule that hides it.
    places: FxHashMap<(Identity, Option<String>), usize>,
    out: TraceFolder,
    second_looks: usize,
}

impl Findings {
    pub fn new(out: TraceFolder, suppressions: Suppressions) -> Self {
        let symbolizer = Symbolizer::default();
        Self {
            found: Vec::new(),
            errors: Vec::new(),
            symbolizer,
            suppressions,
            places: FxHashMap::default(),
            out,
            second_looks: 0,
        }
    }

    pub fn hides(&self, report: &Report) -> bool {
        self.suppressions.hides(report).is_some()
    }

    /// Classifies an execution's keys. If it shows something new it is saved, unless it is the
    /// replay of the trace `saved`.
    pub fn admit(
        &mut self,
        program: &Program,
        case: &mut Case,
        saved: Option<&Path>,
    ) -> Vec<Class> {
        let seed = case.trace().header.seed;
        if case.keys.contains(&Key::Damaged) {
            let path = self.save(&stem(program, "damaged", seed), case);
            let name = path.map_or(format!("the trace of seed {seed}"), shown);
            let why = case.verdict.unread.as_ref().map(ToString::to_string).unwrap_or_default();
            let message = format!("{name} is {why}. Unless the program overwrote memory at random");
            self.errors.push(Fault(message).into());
        }
        if let Some(classes) = self.recognise(case) {
            return classes;
        }
        let reports = self.explain(case);
        let mut shown = Shown { trace: saved.map(|path| Some(path.to_owned())), ..Shown::of(case) };
        let classify = |report: Option<Report>| match report {
            Some(report) => self.classify(report, program, &mut shown),
            None => Class { number: 0, is_bug: false },
        };
        reports.into_iter().map(classify).collect()
    }

    /// The classes of an execution that has only known findings, once enough of those were explained.
    fn recognise(&mut self, case: &Case) -> Option<Vec<Class>> {
        let reports = (!self.found.is_empty()).then(|| case.identify(&mut self.symbolizer))?;
        let class = |report: Option<Report>| match report {
            Some(report) => self.position(&report).map(|at| self.class(at)),
            None => Some(Class { number: 0, is_bug: false }),
        };
        let classes = reports.into_iter().map(class).collect::<Option<_>>()?;
        self.second_looks += 1;
        (self.second_looks > MOST_SECOND_LOOKS).then_some(classes)
    }

    fn position(&self, report: &Report) -> Option<usize> {
        self.places
            .get(&(report.identity, self.suppressions.hides(report).map(str::to_owned)))
            .copied()
    }

    fn class(&self, at: usize) -> Class {
        Class { number: at + 1, is_bug: self.found[at].is_bug() }
    }

    /// The report for each of an execution's keys, given the fixes that are known.
    pub fn explain(&mut self, case: &mut Case) -> Vec<Option<Report>> {
        let bugs = self.found.iter().filter(|found| found.is_bug());
        case.explain_after(&mut self.symbolizer, &Vec::from_iter(bugs.map(|it| &it.entry.report)))
    }

    fn classify(&mut self, report: Report, program: &Program, shown: &mut Shown<'_>) -> Class {
        let hidden_by = self.suppressions.hides(&report).map(str::to_owned);
        let at =
            *self.places.entry((report.identity, hidden_by.clone())).or_insert(self.found.len());
        if at < self.found.len() {
            self.absorb(at, report, shown);
        } else {
            let entry = Entry { report, count: 0, seed: 0, trace: None, remarks: Vec::new() };
            let (program, (plan, modules, reduction, suggestion)) =
                (program.clone(), Default::default());
            self.found.push(Finding {
                entry,
                hidden_by,
                program,
                plan,
                modules,
                reduction,
                suggestion,
            });
            self.rest_on(at, shown);
        }
        self.class(at)
    }

    /// Takes in another report of a known finding, which may show another cause or a better one.
    pub fn absorb(&mut self, at: usize, report: Report, shown: &mut Shown<'_>) {
        if !self.found[at].is_bug() {
            return;
        }
        let known = self.found[at].entry.report.other_causes.len();
        match self.found[at].entry.report.absorb(report) {
            Absorbed::Known => {}
            Absorbed::Replaced => self.rest_on(at, shown),
            Absorbed::Added => {
                let stem = stem(&self.found[at].program, Kind::Race.name(), shown.seed);
                let path = shown.trace.get_or_insert_with(|| self.save(&stem, shown.case)).as_ref();
                for cause in &mut self.found[at].entry.report.other_causes[known..] {
                    cause.own_trace = path.map(|path| path.to_string_lossy().into_owned());
                }
            }
        }
    }

    /// Makes an execution the one that stands for a finding.
    fn rest_on(&mut self, at: usize, shown: &mut Shown<'_>) {
        let found = &mut self.found[at];
        (found.plan, found.modules) = (Rc::clone(&shown.plan), Rc::clone(&shown.modules));
        (found.entry.seed, found.entry.remarks) =
            (shown.seed, Vec::from_iter(shown.remark.clone()));
        if found.hidden_by.is_none() {
            let stem = found.stem();
            self.found[at].entry.trace =
                shown.trace.get_or_insert_with(|| self.save(&stem, shown.case)).clone();
        }
    }

    /// The bugs, in the order of a report.
    pub fn worst_first(&self) -> Vec<usize> {
        let mut bugs = Vec::from_iter((0..self.found.len()).filter(|&at| self.found[at].is_bug()));
        bugs.sort_by_key(|&at| self.found[at].entry.report.rank());
        bugs
    }

    /// Those among them that a report shows in full, as the first of a group.
    pub fn leaders(&self) -> FxHashSet<usize> {
        let mut groups = FxHashSet::default();
        self.worst_first()
            .into_iter()
            .filter(|&at| groups.insert(self.found[at].entry.report.group))
            .collect()
    }

    /// Adds the executions that showed each class.
    pub fn count(&mut self, counts: &[u64]) {
        for (found, count) in self.found.iter_mut().zip(counts.iter().skip(1)) {
            found.entry.count += count;
        }
    }

    /// A failure is noted, and the finding is reported without its trace.
    pub fn save(&mut self, stem: &str, case: &Case) -> Option<PathBuf> {
        let saved = self.out.save(stem, |file| case.write(file));
        let note = |why| {
            let folder = shown(self.out.path());
            let message = format!(
                "cannot save a trace in {folder}; make room, or name another folder with --out"
            );
            self.errors.push(anyhow::Error::new(why).context(message));
        };
        saved.map_err(note).ok()
    }
}
