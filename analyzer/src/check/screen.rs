//! Screens every access for conflicts, as fast as it can be done.
//!
//! It keeps epochs and no events or sites, so all that it learns is which words are *suspect*. The first
//! conflict in a word always makes it so. Most traces have none, and for the others a second pass has
//! [`races`](super::races) look at those words alone.

use std::ops::Range;

use c11trace_format::{Brief, EventId, Span};
use multiversion::multiversion;
use rustc_hash::FxHashSet;

use super::detector::{Accessor, Detector, bytes_from, kind_of};
use super::line::Record;
use super::shadow::{AtHand, BLOCK_BYTES, Background, PAGE_BYTES, Shadow, words};
use super::verdict::AccessKind;

/// Shadow memory of this size no longer stays in a core's cache.
const COLD_BYTES: usize = 1 << 20;

/// What is done to some bytes.
#[derive(Clone, Copy)]
enum Effect<'a> {
    Access(Accessor<'a>, AccessKind),
    /// With whether it may race.
    Free(Accessor<'a>, bool),
    Clear,
}

#[derive(Clone, Default)]
pub struct Screen {
    shadow: Shadow,
    /// The addresses of the suspect words, and the last event that was suspect.
    pub suspects: FxHashSet<u64>,
    pub last_suspect: EventId,
}

impl Screen {
    /// Whether any of these words may have freed bytes.
    pub fn may_have_freed(&self, words: &FxHashSet<u64>) -> bool {
        words.iter().any(|&word| self.shadow.may_be_freed(word))
    }

    /// Suspects the words that have these bytes of the block at `base`.
    #[cold]
    fn suspect(&mut self, base: u64, bytes: u64, event: EventId) {
        let touched = words(bytes).filter(|&(_, bytes)| bytes != 0);
        self.suspects.extend(touched.map(|(word, _)| base + 8 * word as u64));
        self.last_suspect = event;
    }

    #[inline(always)]
    fn apply_to_block(&mut self, base: u64, bytes: u64, effect: Effect<'_>) {
        let slot = match effect {
            Effect::Access(Accessor { is_alone: true, .. }, _) | Effect::Clear => {
                self.shadow.known(base)
            }
            _ => Some(self.shadow.touched(base)),
        };
        let Some(slot) = slot else { return };
        let (Effect::Access(by, _) | Effect::Free(by, _)) = effect else {
            return self.shadow.reset(slot, bytes, false);
        };
        let mut suspect = self.shadow.block(slot).freed & bytes;
        match effect {
            Effect::Access(_, kind)
                if !by.is_alone
                    && self.shadow.keep_single(slot, bytes, |line, bytes| {
                        line.try_access(by, kind, bytes)
                    }) => {}
            Effect::Access(_, kind) if !by.is_alone => {
                let block = self.shadow.with_lines(slot);
                let (lines, lists) = self.shadow.lines(block);
                for (word, bytes) in words(bytes) {
                    suspect |= u64::from(lines[word].access(by, kind, bytes, lists)) << (8 * word);
                }
            }
            Effect::Free(_, may_race) => {
                let block = self.shadow.spread(slot);
                let (lines, lists) = self.shadow.lines(block);
                for (word, bytes) in words(if may_race && block.has_lines() { bytes } else { 0 }) {
                    suspect |= u64::from(lines[word].races(by, AccessKind::Free, bytes, lists))
                        << (8 * word);
                }
                self.shadow.reset(slot, bytes, true);
            }
            _ => {}
        }
        if suspect != 0 {
            self.suspect(base, suspect, by.brief.event);
        }
    }

    #[inline(always)]
    fn apply(&mut self, span: Span, effect: Effect<'_>) {
        let (mut base, end) = (span.address - span.address % BLOCK_BYTES, span.end());
        while base < end {
            if base.is_multiple_of(PAGE_BYTES)
                && base >= span.address
                && end - base >= 2 * PAGE_BYTES
            {
                self.apply_to_pages(base / PAGE_BYTES..end / PAGE_BYTES, effect);
                base = end - end % PAGE_BYTES;
            } else if matches!(effect, Effect::Clear)
                && end - base > BLOCK_BYTES
                && self.shadow.lacks_page(base)
            {
                base = (base + 1).next_multiple_of(PAGE_BYTES);
            } else {
                self.apply_to_block(base, bytes_from(base, span), effect);
                base += BLOCK_BYTES;
            }
        }
    }

    #[inline(never)]
    fn apply_to_pages(&mut self, pages: Range<u64>, effect: Effect<'_>) {
        for base in self.shadow.touched_in(pages.clone()) {
            self.apply_to_block(base, u64::MAX, effect);
        }
        let (by, kind, may_race) = match effect {
            Effect::Access(by, kind) => (by, kind, !by.is_alone),
            Effect::Free(by, may_race) => (by, AccessKind::Free, may_race),
            Effect::Clear => return self.shadow.set_background(pages, Background::default()),
        };
        let event = by.brief.event;
        for (pages, mut background) in self.shadow.backgrounds(&pages) {
            // One word stands for all that have had the same past.
            if (background.freed_at.is_some()
                || (may_race && background.list.races(by, kind, u8::MAX)))
                && let Some(base) = self.shadow.first_untouched(pages.clone())
            {
                self.suspect(base, 1, event);
            }
            if matches!(kind, AccessKind::Write | AccessKind::Free) {
                background.list.erase(u8::MAX);
            }
            if kind == AccessKind::Free {
                background.freed_at.get_or_insert(event.0);
            } else if !by.is_alone {
                background.list.add(Record::new(by.brief.thread, kind, u8::MAX, event.0));
            }
            self.shadow.set_background(pages, background);
        }
    }
}

/// Keeps an access within one block that plainly conflicts with nothing, and says whether it did. If not,
/// it may have kept a part, which the whole then makes redundant.
#[inline(always)]
fn try_access(shadow: &mut AtHand<'_>, by: Accessor<'_>, kind: AccessKind, span: Span) -> bool {
    let (address, size, offset) = (span.address, span.size, span.address % BLOCK_BYTES);
    if size.wrapping_sub(1) >= BLOCK_BYTES - offset {
        return false;
    }
    let bytes = u64::MAX >> (BLOCK_BYTES - size) << offset;
    let Some(lines) = shadow.lines(address, bytes) else { return false };
    let (mut word, mut rest) = (offset as usize / 8, bytes >> (offset & !7));
    while lines[word % 8].try_access(by, kind, rest as u8) {
        (word, rest) = (word + 1, rest >> 8);
        if rest == 0 {
            return true;
        }
    }
    false
}

/// See [`Detector::short_accesses`]. The inner loop calls nothing, and so keeps all it needs in registers.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn short_accesses<'a>(screen: &mut Screen, by: Accessor<'a>, briefs: &[Brief]) -> usize {
    let (mut rest, me) = (briefs, by.brief.thread);
    loop {
        let mut shadow = screen.shadow.at_hand();
        let (brief, span, kind) = loop {
            let next = rest.first().filter(|brief| brief.thread == me);
            let Some((brief, access)) = next.and_then(|it| Some((it, it.short_access()?))) else {
                return briefs.len() - rest.len();
            };
            rest = &rest[1..];
            let (span, kind) = (access.span, kind_of(access));
            if by.is_alone || !try_access(&mut shadow, Accessor { brief, ..by }, kind, span) {
                break (brief, span, kind);
            }
        };
        access_any(screen, Accessor { brief, ..by }, kind, span);
    }
}

// Each effect gets code of its own.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn access_any<'a>(screen: &mut Screen, by: Accessor<'a>, kind: AccessKind, span: Span) {
    screen.apply(span, Effect::Access(by, kind));
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn free<'a>(screen: &mut Screen, by: Accessor<'a>, span: Span, may_race: bool) {
    screen.apply(span, Effect::Free(by, may_race));
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn clear(screen: &mut Screen, span: Span) {
    screen.apply(span, Effect::Clear);
}

impl Detector for Screen {
    /// Fetches the lines that a run will need, which overlaps their cache misses.
    #[inline(always)]
    fn prepare(&mut self, run: &[Brief]) {
        if self.shadow.footprint() > COLD_BYTES {
            let shadow = self.shadow.at_hand();
            run.iter().for_each(|brief| shadow.prefetch(brief.likely_address()));
        }
    }

    #[inline(always)]
    fn access(&mut self, by: Accessor<'_>, kind: AccessKind, span: Span) {
        if by.is_alone || !try_access(&mut self.shadow.at_hand(), by, kind, span) {
            access_any(self, by, kind, span);
        }
    }

    #[inline(always)]
    fn short_accesses(&mut self, by: Accessor<'_>, briefs: &[Brief]) -> usize {
        short_accesses(self, by, briefs)
    }

    #[inline(always)]
    fn free(&mut self, by: Accessor<'_>, span: Span, library: bool) {
        free(self, by, span, !library && !by.is_alone);
    }

    #[inline(always)]
    fn clear(&mut self, _: Accessor<'_>, span: Span) {
        clear(self, span);
    }

    fn footprint(&self) -> usize {
        self.shadow.footprint() + 16 * self.suspects.len()
    }
}
