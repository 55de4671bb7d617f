//! What a descriptor leads to: which ordering it carries, and whether only this process can fill it.
//!
//! Pipes and socket pairs are known by inode, so duplicates work. Event, timer and epoll descriptors
//! all share one inode, and are known by number.

use std::ffi::c_int;

use libc::clockid_t;
use rustc_hash::FxHashMap;

use super::loopback::Loopback;
use super::time::{Alarm, Instant, Patience};
use super::{Execution, Key};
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
    pub peers: FxHashMap<u64, u64>,
    pub anonymous: FxHashMap<c_int, Anonymous>,
    pub loopback: Loopback,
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
    syscall!(SYS_fstat, descriptor, Ptr::to(&mut status));
    status
}

impl Execution {
    pub fn channel(&self, descriptor: c_int) -> Channel {
        let Descriptors { peers, anonymous, .. } = &self.descriptors;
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
        let Descriptors { anonymous, loopback, .. } = &self.descriptors;
        if let Some(Anonymous::Epoll(watched)) = anonymous.get(&descriptor) {
            return watched.iter().all(|&(watched, _)| self.is_settled(watched));
        }
        self.is_private(descriptor) || (loopback.includes(descriptor) && loopback.has_sent_all())
    }

    pub fn arm_timer(&mut self, descriptor: c_int, next: Option<Instant>, every: u64) {
        let Some(Anonymous::Timer { deadline, period, .. }) =
            self.descriptors.anonymous.get_mut(&descriptor)
        else {
            return;
        };
        *period = every;
        if let Some(old) = std::mem::replace(deadline, next) {
            self.clock.cancel(old, Alarm::Descriptor(descriptor));
        }
        if let Some(next) = next {
            self.clock.set(
                next,
                Alarm::Descriptor(descriptor),
                Patience::Timeout,
                self.scheduler.steps(),
            );
        }
    }

    pub fn ring_timer_descriptor(&mut self, descriptor: c_int) {
        let Some(&Anonymous::Timer { deadline: Some(deadline), period, .. }) =
            self.descriptors.anonymous.get(&descriptor)
        else {
            return;
        };
        let mut expiries = 1 + (self.clock.now() - deadline).checked_div(period).unwrap_or(0);
        self.arm_timer(
            descriptor,
            (period > 0).then(|| deadline.saturating_add(expiries * period)),
            period,
        );
        syscall!(SYS_write, descriptor, Ptr::to(&mut expiries), 8);
        self.wake_ready();
    }
}
