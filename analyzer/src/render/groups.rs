//! Puts together the findings that one fix would end.

use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::Entry;
use crate::report::{Frame, Identity, Note, Report, Site, Tone};

/// The most characters of a title in an index.
const HEADLINE_WIDTH: usize = 110;

/// One cause of one finding.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub entry: &'a Entry,
    pub report: &'a Report,
}

/// The findings with one cause. As JSON it has `id`, the ids of its `findings`, and their `help`.
pub struct Group<'a> {
    pub(super) first: Member<'a>,
    pub(super) others: Vec<Member<'a>>,
}

/// The groups in order of their first finding. A finding with two causes is in two groups.
pub fn groups<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'_>> = Vec::new();
    for member in members(entries) {
        match groups.iter_mut().find(|group| group.id() == member.report.group) {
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

    /// A race as its memory and its two places.
    pub fn in_brief(&self) -> String {
        let memory = self.report.title.trim_start_matches("data race on ");
        let places: Vec<String> = self.report.sites.iter().take(2).map(brief_place).collect();
        format!("{memory} at {}", places.join(" and "))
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
        let help: Vec<&Note> =
            self.first.report.notes.iter().filter(|it| it.tone == Tone::Help).collect();
        let mut fields = out.serialize_struct("Group", 3)?;
        fields.serialize_field("id", &self.id())?;
        fields.serialize_field("findings", &findings.collect::<Vec<_>>())?;
        fields.serialize_field("help", &help)?;
        fields.end()
    }
}
