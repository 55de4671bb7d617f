//! Symbols for one trace. Every answer is remembered, and becomes the notes of a saved trace.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use c11trace_format::{
    CodeNote, MemberNote, Module, Notes, Pc, SourceNote, Trace, VariableNote, Wrapping,
};
use rustc_hash::FxHashMap;

use super::hooks::Hook;
use super::standard::{is_runtime, is_standard};
use super::{Symbolizer, rust, wrappers};
use crate::report::{Excerpt, Frame, Stack};

/// Lines of an excerpt on each side of its frame's.
const CONTEXT_LINES: u32 = 3;
/// The most frames in a stack, counting inlined ones.
const MOST_FRAMES: usize = 96;
/// The most text handed out for one trace. Notes are copied into every frame that uses them, so a
/// small hostile trace could otherwise fill the memory.
const MOST_BYTES: usize = 128 << 20;

/// Why a module has no symbols, if it has no symbol table.
const STRIPPED: &str = "was stripped, and no debug file has its build id";

/// The main thread's stack is above this, however far it was moved at random.
const STACK_REGION: u64 = 0x7ff0_0000_0000;

#[derive(Default)]
struct Lines {
    changed: bool,
    text: BTreeMap<u32, String>,
}

/// See the module.
pub(crate) struct Resolver<'a> {
    modules: &'a [Module],
    pub(super) symbolizer: &'a mut Symbolizer,
    code: BTreeMap<Pc, Vec<CodeNote>>,
    variables: BTreeMap<u64, VariableNote>,
    pub(super) members: Members,
    wrappers: BTreeMap<Pc, Vec<Wrapping>>,
    /// The frames of each address, without and with its wrappers marked.
    frames: FxHashMap<(Pc, bool), Vec<Frame>>,
    sources: BTreeMap<String, Lines>,
    /// The files that a matching binary named, with the time of its build.
    vouched: BTreeMap<String, Option<SystemTime>>,
    /// The modules whose symbols were wanted and not found, with the reason.
    missing: BTreeSet<(String, &'static str)>,
    bytes_left: usize,
}

/// The names found so far for one trace, by allocation, address and size.
pub(super) struct Members(pub BTreeMap<(Option<u32>, u64, u64), (String, u64)>);

impl From<Vec<MemberNote>> for Members {
    fn from(notes: Vec<MemberNote>) -> Self {
        let entry =
            |it: MemberNote| ((it.allocation, it.address, it.size), (clipped(&it.name), it.offset));
        Self(notes.into_iter().map(entry).collect())
    }
}

impl From<Members> for Vec<MemberNote> {
    fn from(members: Members) -> Self {
        let note = |((allocation, address, size), (name, offset))| MemberNote {
            allocation,
            address,
            size,
            name,
            offset,
        };
        members.0.into_iter().map(note).collect()
    }
}

impl<'a> Resolver<'a> {
    pub fn new(trace: &'a Trace<'_>, symbolizer: &'a mut Symbolizer) -> Self {
        let notes = trace.notes.clone().unwrap_or_default();
        let sources = notes.sources.into_iter().map(|SourceNote { file, changed, lines }| {
            (file, Lines { changed, text: lines.into_iter().collect() })
        });
        Self {
            modules: &trace.modules,
            symbolizer,
            code: notes.code.into_iter().collect(),
            variables: notes.variables.into_iter().map(|note| (note.address, note)).collect(),
            members: Members::from(notes.members),
            wrappers: notes.wrappers.into_iter().collect(),
            sources: sources.collect(),
            frames: FxHashMap::default(),
            vouched: BTreeMap::new(),
            missing: BTreeSet::new(),
            bytes_left: MOST_BYTES,
        }
    }

    /// The frames of return addresses, without c11trace's own.
    pub fn stack(&mut self, pcs: &[Pc]) -> Stack {
        let stack = self.frames(pcs, false);
        self.with_excerpt(stack)
    }

    /// The same for an atomic operation, with the wrappers around it marked.
    pub fn atomic_stack(&mut self, pcs: &[Pc]) -> Stack {
        let stack = self.frames(pcs, true);
        self.with_excerpt(stack)
    }

    /// The frame that asked for an atomic operation, if these addresses reach that far out.
    pub fn call_site(&mut self, pcs: &[Pc]) -> Option<Frame> {
        self.frames(pcs, true).0.into_iter().find(|frame| !frame.library && !frame.is_wrapper())
    }

    fn frames(&mut self, pcs: &[Pc], atomic: bool) -> Stack {
        let mut frames: Vec<Frame> = Vec::new();
        for &pc in pcs.iter().filter(|pc| pc.0 != 0).take(MOST_FRAMES) {
            if self.bytes_left > 0 {
                let inside = atomic && frames.iter().all(|it| it.library || it.is_wrapper());
                if !self.frames.contains_key(&(pc, inside)) {
                    let found = self.frames_at(pc, inside);
                    self.frames.insert((pc, inside), found);
                }
                let all = &self.frames[&(pc, inside)];
                let text = all.iter().map(|it| it.function.len() + it.file.len() + it.module.len());
                let bytes = size_of_val(&all[..]) + text.sum::<usize>();
                self.bytes_left = self.bytes_left.saturating_sub(bytes);
                frames.extend(all.iter().take(MOST_FRAMES - frames.len()).cloned());
            }
        }
        rust::fold_generated(&mut frames);
        Stack(frames)
    }

    pub fn with_excerpt(&mut self, mut stack: Stack) -> Stack {
        let user = stack.user_frame();
        let at = stack.0.iter().position(|frame| user.is_some_and(|it| std::ptr::eq(it, frame)));
        if let Some(frame) = at.map(|at| &mut stack.0[at]).filter(|frame| !frame.library) {
            frame.excerpt = self.excerpt(&frame.file, frame.line);
        }
        stack
    }

    /// The variable with static storage that holds an address.
    pub fn variable(&mut self, address: u64) -> Option<VariableNote> {
        let known = self.variables.range(..=address).next_back().map(|(_, note)| note);
        if let Some(note) = known.filter(|note| address - note.address < note.size) {
            return Some(VariableNote { name: clipped(&note.name), ..*note });
        }
        let module = self.module(address)?;
        let binary = self.symbolizer.binary(module).ok()?;
        let (name, start, size) = binary.variable(address.wrapping_sub(module.bias))?;
        let note = VariableNote { name, address: start.wrapping_add(module.bias), size };
        self.variables.insert(note.address, note.clone());
        Some(note)
    }

    /// The library function whose call returns to `pc`, if the runtime stands in for one there.
    pub fn callee(&mut self, pc: Pc) -> Option<String> {
        let module = self.module(pc.0)?;
        let name = self.symbolizer.binary(module).ok()?.callee(pc.0.wrapping_sub(module.bias))?;
        let copy = name.strip_prefix("__tsan_").filter(|it| it.starts_with("mem"));
        let name = copy.or(name.strip_prefix("__wrap_")).unwrap_or(&name);
        (!name.starts_with("__tsan_") && !name.starts_with("__c11trace_")).then(|| name.to_owned())
    }

    /// What the call that returns to `pc` does, if its binary is at hand and that is known.
    pub fn hook(&mut self, pc: Pc) -> Option<Hook> {
        let module = self.module(pc.0)?;
        self.symbolizer.binary(module).ok()?.hook(pc.0.wrapping_sub(module.bias))
    }

    /// The module that holds an address.
    pub(super) fn module(&self, address: u64) -> Option<&'a Module> {
        self.modules.iter().find(|module| (module.start..module.end).contains(&address))
    }

    /// Whether an address is above every file that was loaded. Linux maps the dynamic loader first
    /// and works downwards, so only the main thread's stack is there.
    pub fn is_above_modules(&self, address: u64) -> bool {
        let files = self.modules.iter().filter(|module| module.path.starts_with(b"/"));
        address >= STACK_REGION
            && files.map(|module| module.end).max().is_some_and(|it| it <= address)
    }

    /// Why a module with this file name gave no symbols, as a clause.
    pub fn why_missing(&self, module: &str) -> Option<&'static str> {
        self.missing.iter().find(|(name, _)| name == module).map(|(_, why)| *why)
    }

    /// Everything that was looked up.
    pub fn into_notes(self) -> Notes {
        let sources = self.sources.into_iter().map(|(file, Lines { changed, text })| SourceNote {
            file,
            changed,
            lines: text.into_iter().collect(),
        });
        Notes {
            code: self.code.into_iter().collect(),
            variables: self.variables.into_values().collect(),
            members: self.members.into(),
            wrappers: self.wrappers.into_iter().collect(),
            sources: sources.collect(),
            ..Notes::default()
        }
    }

    /// `inside` says that only wrappers lie between this address and an atomic operation.
    fn frames_at(&mut self, pc: Pc, inside: bool) -> Vec<Frame> {
        let mut frames = Vec::new();
        let module = self.module(pc.0);
        let name = module.map(file_name).unwrap_or_default();
        let offset = pc.0.wrapping_sub(module.map_or(0, |module| module.bias));
        if let Some(module) = module.filter(|_| !self.code.contains_key(&pc)) {
            match self.symbolizer.binary(module) {
                Ok(binary) => {
                    let mut notes = binary.code(offset.wrapping_sub(1));
                    self.vouched.extend(notes.iter().map(|it| (it.file.clone(), binary.modified)));
                    if binary.stripped {
                        self.missing.insert((name.clone(), STRIPPED));
                    }
                    for note in &mut notes {
                        let frame = Frame {
                            file: note.file.clone(),
                            module: name.clone(),
                            ..Frame::default()
                        };
                        let source =
                            (!is_standard(&frame)).then(|| self.symbolizer.source(&note.file));
                        note.column = source
                            .flatten()
                            .map_or(note.column, |it| it.column(note.line, note.column));
                    }
                    self.code.insert(pc, notes);
                }
                Err(why) => drop(self.missing.insert((name.clone(), why))),
            }
        }
        let unknown = [CodeNote::default()];
        let notes = self.code.get(&pc).map_or(&unknown[..], Vec::as_slice);
        let mut wrappings = self.wrappers.get(&pc).filter(|_| inside).cloned().unwrap_or_default();
        let mut judging = inside && wrappings.is_empty();
        for (at, note) in notes.iter().enumerate().take(MOST_FRAMES) {
            let mut frame = Frame {
                function: clipped(&note.function),
                file: clipped(&note.file),
                line: note.line,
                column: note.column,
                module: name.clone(),
                offset,
                ..Frame::default()
            };
            frame.library = is_standard(&frame);
            if judging && (frame.library || is_runtime(&frame)) {
                wrappings.push(Wrapping::None);
            } else if judging {
                let built = self.vouched.get(&frame.file).copied();
                let source = built.and_then(|_| self.symbolizer.source(&frame.file));
                let source = source.filter(|source| !source.is_newer_than(built.flatten()));
                let wrapping = wrappers::wrapping(&frame.function, source, note.line, note.column);
                judging = wrapping != Wrapping::None;
                wrappings.push(wrapping);
            }
            frame.wrapping = wrappings.get(at).copied().unwrap_or_default();
            if !is_runtime(&frame) {
                frames.push(frame);
            }
        }
        if inside && self.code.contains_key(&pc) {
            self.wrappers.insert(pc, wrappings);
        }
        frames
    }

    fn excerpt(&mut self, file: &str, line: u32) -> Option<Excerpt> {
        line.checked_sub(1)?;
        let wanted = line.saturating_sub(CONTEXT_LINES).max(1)..=line.saturating_add(CONTEXT_LINES);
        let noted = self.sources.get(file).is_some_and(|lines| lines.text.contains_key(&line));
        if let Some(&built) = self.vouched.get(file)
            && let Some(source) = self.symbolizer.source(file)
            && !(noted && source.is_newer_than(built))
        {
            let lines = self.sources.entry(file.to_owned()).or_default();
            lines.changed |= source.is_newer_than(built);
            let found = wanted.clone().filter_map(|at| Some((at, source.line(at)?.to_owned())));
            lines.text.extend(found);
        }
        let lines = self.sources.get(file)?;
        let has = |at: &u32| lines.text.contains_key(at);
        let first_line = (*wanted.start()..=line).rev().take_while(has).last()?;
        let text = (first_line..=*wanted.end()).map_while(|at| lines.text.get(&at));
        let text: Vec<String> = text.map(|line| clipped(line)).collect();
        self.bytes_left = self.bytes_left.saturating_sub(text.iter().map(String::len).sum());
        Some(Excerpt { first_line, lines: text, changed: lines.changed })
    }
}

/// Text from a trace, cut to a length that no honest name or line has.
pub(crate) fn clipped(text: &str) -> String {
    const MOST_CHARS: usize = 1024;
    if text.len() <= MOST_CHARS { text.to_owned() } else { text.chars().take(MOST_CHARS).collect() }
}

pub(super) fn file_name(module: &Module) -> String {
    let name = module.path.rsplit(|&byte| byte == b'/').take(1).flatten().take(255);
    String::from_utf8_lossy(&name.copied().collect::<Vec<u8>>()).into_owned()
}
