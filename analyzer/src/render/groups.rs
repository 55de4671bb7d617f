//! Puts together the findings that one fix would end.

use rustc_hash::FxHashMap;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::Entry;
use crate::report::{Frame, Identity, Report, Site};

/// The most characters of a title in an index.
const HEADLINE_WIDTH: usize = 110;

/// One cause of one finding.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub entry: &'a Entry,
    pub report: &'a Report,
}

/// The findings with one cause. As JSON it has `id`, the ids of its `findings`, their `help`, and whether that is `tested`.
pub struct Group<'a> {
    pub(super) first: Member<'a>,
    pub(super) others: Vec<Member<'a>>,
}

/// The groups, with the worst first, and the worst finding first in each. A finding with two causes is in two.
pub fn groups<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Vec<Group<'a>> {
    let (mut groups, mut places) = (Vec::<Group<'_>>::new(), FxHashMap::default());
    for member in members(entries) {
        let at = *places.entry(member.report.group).or_insert(groups.len());
        match groups.get_mut(at) {
            Some(group) if group.first.is_further() && !member.is_further() => {
                group.others.push(std::mem::replace(&mut group.first, member));
            }
            Some(group) => group.others.push(member),
            None => groups.push(Group { first: member, others: Vec::new() }),
        }
    }
    groups
}

/// Each cause of each finding by itself.
pub(super) fn singly<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Vec<Group<'a>> {
    members(entries).map(|first| Group { first, others: Vec::new() }).collect()
}

fn members<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> impl Iterator<Item = Member<'a>> {
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_key(|entry| entry.report.rank());
    entries
        .into_iter()
        .flat_map(|entry| entry.report.causes().map(move |report| Member { entry, report }))
}

impl Member<'_> {
    /// Whether its finding has another cause before this one.
    fn is_further(&self) -> bool {
        !std::ptr::eq(self.report, &self.entry.report)
    }

    pub fn footer(&self, executions: u64) -> Vec<String> {
        if !self.is_further() {
            return self.entry.footer(executions);
        }
        let first = || Some(self.entry.trace.as_ref()?.display().to_string());
        let trace = self.report.own_trace.clone().or_else(first);
        let remark = "these lines race for more than one reason, and each needs its own fix";
        [remark.to_owned()].into_iter().chain(trace.map(|path| format!("trace: {path}"))).collect()
    }

    /// Its title and its first two places.
    pub fn in_brief(&self) -> String {
        let places: Vec<String> = self.report.sites.iter().take(2).map(brief_place).collect();
        format!("{} at {}", self.report.title, places.join(" and "))
    }
}

fn brief_place(site: &Site) -> String {
    match site.stack.user_frame() {
        Some(frame) if frame.line > 0 => format!("{}:{}", frame.file_name(), frame.line),
        frame => frame.map(Frame::place).unwrap_or_default(),
    }
}

impl Group<'_> {
    fn id(&self) -> Identity {
        self.first.report.group
    }

    pub(super) fn title(&self) -> String {
        let title = &self.first.report.title;
        match self.others.len() {
            0 => title.clone(),
            more => format!("{title}, and {more} more with the same cause"),
        }
    }

    /// Its line in an index.
    pub(super) fn headline(&self) -> String {
        let report = self.first.report;
        let place = report.sites.first().map(brief_place).filter(|place| !place.is_empty());
        let mut title = self.title();
        if let Some((end, _)) = title.char_indices().nth(HEADLINE_WIDTH) {
            title.replace_range(end.., "…");
        }
        format!("{title}{}", place.map(|place| format!(" ({place})")).unwrap_or_default())
    }
}

impl Serialize for Group<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let findings = [&self.first].into_iter().chain(&self.others).map(|it| it.report.identity);
        let help = Vec::from_iter(self.first.report.help());
        let mut fields = out.serialize_struct("Group", 4)?;
        fields.serialize_field("id", &self.id())?;
        fields.serialize_field("findings", &findings.collect::<Vec<_>>())?;
        fields.serialize_field("help", &help)?;
        fields.serialize_field("tested", &self.first.report.is_help_tested)?;
        fields.end()
    }
}
