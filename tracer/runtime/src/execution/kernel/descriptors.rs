//! What a descriptor leads to: which ordering it carries, and whether only this process can fill it.
//!
//! Pipes and socket pairs are known by inode, so duplicates work. Event, timer and epoll descriptors
//! all share one inode, so each number is followed to the open file description that it names.

use std::ffi::c_int;

use libc::clockid_t;
use rustc_hash::{FxHashMap, FxHashSet};

use super::loopback::Loopback;
use crate::execution::clock::{Alarm, Clock, Instant};
use crate::execution::key::Key;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::sys::syscall;

/// Numbers an open file description, which a descriptor shares with its duplicates.
type Description = i32;

/// A description with no inode of its own.
pub enum Anonymous {
    Event,
    /// An event descriptor that the runtime counts up on virtual time.
    Timer {
        clock: clockid_t,
        deadline: Option<Instant>,
        period: u64,
    },
    /// The descriptors that it watches, each with the program's data.
    Epoll(Vec<(c_int, u64)>),
}

#[derive(Default)]
pub struct Descriptors {
    /// For each end of a pipe or socket pair made here, the inode at which its writes arrive.
    peers: FxHashMap<u64, u64>,
    /// What the numbers name that are anonymous or have been duplicated.
    names: FxHashMap<c_int, Description>,
    anonymous: FxHashMap<Description, Anonymous>,
    described: Description,
    /// The descriptors by which a file has been locked.
    lockers: FxHashSet<c_int>,
    loopback: Loopback,
}

#[derive(Clone, Copy)]
pub struct Channel {
    /// What a read acquires, and what a write releases to.
    pub incoming: Key,
    pub outgoing: Key,
    pub private: bool,
    /// Whether the other end may be a thread of this process, so that a write must not block.
    pub local: bool,
}

pub fn status_of(descriptor: c_int) -> libc::stat {
    let mut status = libc::stat::zeroed();
    syscall!(unsafe SYS_fstat, descriptor, Ptr::to(&mut status));
    status
}

impl Descriptors {
    pub fn loopback(&mut self) -> &mut Loopback {
        &mut self.loopback
    }

    pub fn add_pair(&mut self, ends: [c_int; 2]) {
        let [a, b] = ends.map(|end| status_of(end).st_ino);
        self.peers.extend([(a, b), (b, a)]);
    }

    fn describe(&mut self, descriptor: c_int) -> Description {
        self.described = self.described.wrapping_add(1);
        self.names.insert(descriptor, self.described);
        self.described
    }

    pub fn add(&mut self, descriptor: c_int, kind: Anonymous) {
        let description = self.describe(descriptor);
        self.anonymous.insert(description, kind);
    }

    pub fn duplicate(&mut self, old: c_int, new: c_int) {
        let description = self.names.get(&old).copied().unwrap_or_else(|| self.describe(old));
        self.names.insert(new, description);
        if self.lockers.contains(&old) {
            self.lockers.insert(new);
        }
    }

    fn find(&self, descriptor: c_int) -> Option<(Description, &Anonymous)> {
        let description = *self.names.get(&descriptor)?;
        Some((description, self.anonymous.get(&description)?))
    }

    fn name_of(&self, description: Description) -> Option<c_int> {
        self.names.iter().filter(|it| *it.1 == description).map(|it| *it.0).min()
    }

    pub fn anonymous(&mut self, descriptor: c_int) -> Option<&mut Anonymous> {
        self.anonymous.get_mut(self.names.get(&descriptor)?)
    }

    pub fn lockers(&mut self) -> &mut FxHashSet<c_int> {
        &mut self.lockers
    }

    /// The numbers whose closing matters here.
    pub fn known(&self) -> impl Iterator<Item = c_int> {
        self.names.keys().chain(&self.lockers).copied()
    }

    /// Gives the key of an anonymous description whose last name this was. An `epoll` goes on watching
    /// a description for as long as that has one.
    pub fn close(&mut self, descriptor: c_int, clock: &mut Clock) -> Option<Key> {
        self.loopback.closed(descriptor);
        self.lockers.remove(&descriptor);
        let description = self.names.remove(&descriptor);
        let twin = description.and_then(|it| self.name_of(it));
        for kind in self.anonymous.values_mut() {
            if let Anonymous::Epoll(watched) = kind {
                watched.retain(|&(other, _)| other != descriptor || twin.is_some());
                let renamed = watched.iter_mut().filter(|it| it.0 == descriptor);
                renamed.for_each(|it| it.0 = twin.unwrap_or(descriptor));
            }
        }
        let description = description.filter(|_| twin.is_none())?;
        self.set_alarm(description, (None, 0), clock, 0);
        self.anonymous.remove(&description).map(|_| Key::description(description))
    }

    pub fn channel(&self, descriptor: c_int) -> Channel {
        let both_ways =
            |key, private, local| Channel { incoming: key, outgoing: key, private, local };
        if let Some((description, kind)) = self.find(descriptor) {
            let is_private = |&(watched, _): &(c_int, u64)| self.is_private(watched);
            let private =
                !matches!(kind, Anonymous::Epoll(watched) if !watched.iter().all(is_private));
            return both_ways(Key::description(description), private, true);
        }
        let status = status_of(descriptor);
        match (status.st_mode & libc::S_IFMT, self.peers.get(&status.st_ino)) {
            (libc::S_IFIFO | libc::S_IFSOCK, Some(&peer)) => Channel {
                outgoing: Key::inode(peer),
                ..both_ways(Key::inode(status.st_ino), true, true)
            },
            (libc::S_IFSOCK, None) => both_ways(Key::NETWORK, false, true),
            (kind, _) => {
                both_ways(Key::inode(status.st_ino), false, kind == libc::S_IFIFO && descriptor > 2)
            }
        }
    }

    pub fn is_private(&self, descriptor: c_int) -> bool {
        self.channel(descriptor).private
    }

    /// Whether it leads only to this process, perhaps by a connection with nothing on its way.
    pub fn is_settled(&self, descriptor: c_int) -> bool {
        let loopback = &self.loopback;
        if let Some((_, Anonymous::Epoll(watched))) = self.find(descriptor) {
            return watched.iter().all(|&(watched, _)| self.is_settled(watched));
        }
        self.is_private(descriptor) || (loopback.includes(descriptor) && loopback.has_sent_all())
    }

    /// `setting` is the next expiry and the period.
    pub fn arm_timer(
        &mut self,
        descriptor: c_int,
        setting: (Option<Instant>, u64),
        clock: &mut Clock,
        step: u64,
    ) {
        if let Some(&description) = self.names.get(&descriptor) {
            self.set_alarm(description, setting, clock, step);
        }
    }

    fn set_alarm(
        &mut self,
        description: Description,
        (next, every): (Option<Instant>, u64),
        clock: &mut Clock,
        step: u64,
    ) {
        let Some(Anonymous::Timer { deadline, period, .. }) = self.anonymous.get_mut(&description)
        else {
            return;
        };
        *period = every;
        if let Some(old) = std::mem::replace(deadline, next) {
            clock.cancel(old, Alarm::Descriptor(description));
        }
        if let Some(next) = next {
            clock.set_timer(next, Alarm::Descriptor(description), step);
        }
    }

    pub fn ring_timer(&mut self, description: Description, clock: &mut Clock, step: u64) {
        let Some(&Anonymous::Timer { deadline: Some(deadline), period, .. }) =
            self.anonymous.get(&description)
        else {
            return;
        };
        let mut expiries = 1 + (clock.now() - deadline).checked_div(period).unwrap_or(0);
        let next = (period > 0).then(|| deadline.saturating_add(expiries * period));
        self.set_alarm(description, (next, period), clock, step);
        syscall!(unsafe SYS_write, self.name_of(description).unwrap_or(-1), Ptr::to(&mut expiries), 8);
    }
}
