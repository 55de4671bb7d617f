//! What a descriptor leads to: which ordering it carries, and whether only this process can fill it.
//!
//! Pipes and socket pairs are known by inode, so duplicates work. Event, timer and epoll descriptors
//! all share one inode, and are known by number.

use std::ffi::c_int;

use libc::clockid_t;
use rustc_hash::FxHashMap;

use super::loopback::Loopback;
use crate::execution::clock::{Alarm, Clock, Instant};
use crate::execution::key::Key;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::sys::syscall;

/// A descriptor with no inode of its own.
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
    anonymous: FxHashMap<c_int, Anonymous>,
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

    pub fn add(&mut self, descriptor: c_int, kind: Anonymous) {
        self.anonymous.insert(descriptor, kind);
    }

    pub fn anonymous(&mut self, descriptor: c_int) -> Option<&mut Anonymous> {
        self.anonymous.get_mut(&descriptor)
    }

    pub fn close(&mut self, descriptor: c_int, clock: &mut Clock) {
        self.arm_timer(descriptor, (None, 0), clock, 0);
        self.loopback.closed(descriptor);
        self.anonymous.remove(&descriptor);
        for kind in self.anonymous.values_mut() {
            if let Anonymous::Epoll(watched) = kind {
                watched.retain(|&(other, _)| other != descriptor);
            }
        }
    }

    pub fn channel(&self, descriptor: c_int) -> Channel {
        let Self { peers, anonymous, .. } = self;
        let both_ways =
            |key, private, local| Channel { incoming: key, outgoing: key, private, local };
        if let Some(kind) = anonymous.get(&descriptor) {
            let is_private = |&(watched, _): &(c_int, u64)| self.is_private(watched);
            let private =
                !matches!(kind, Anonymous::Epoll(watched) if !watched.iter().all(is_private));
            return both_ways(Key::descriptor(descriptor), private, true);
        }
        let status = status_of(descriptor);
        match (status.st_mode & libc::S_IFMT, peers.get(&status.st_ino)) {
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
        let Self { anonymous, loopback, .. } = self;
        if let Some(Anonymous::Epoll(watched)) = anonymous.get(&descriptor) {
            return watched.iter().all(|&(watched, _)| self.is_settled(watched));
        }
        self.is_private(descriptor) || (loopback.includes(descriptor) && loopback.has_sent_all())
    }

    pub fn arm_timer(
        &mut self,
        descriptor: c_int,
        (next, every): (Option<Instant>, u64),
        clock: &mut Clock,
        step: u64,
    ) {
        let Some(Anonymous::Timer { deadline, period, .. }) = self.anonymous.get_mut(&descriptor)
        else {
            return;
        };
        *period = every;
        if let Some(old) = std::mem::replace(deadline, next) {
            clock.cancel(old, Alarm::Descriptor(descriptor));
        }
        if let Some(next) = next {
            clock.set_timer(next, Alarm::Descriptor(descriptor), step);
        }
    }

    pub fn ring_timer(&mut self, descriptor: c_int, clock: &mut Clock, step: u64) {
        let Some(&Anonymous::Timer { deadline: Some(deadline), period, .. }) =
            self.anonymous.get(&descriptor)
        else {
            return;
        };
        let mut expiries = 1 + (clock.now() - deadline).checked_div(period).unwrap_or(0);
        let next = (period > 0).then(|| deadline.saturating_add(expiries * period));
        self.arm_timer(descriptor, (next, period), clock, step);
        syscall!(unsafe SYS_write, descriptor, Ptr::to(&mut expiries), 8);
    }
}
