//! `poll`, `select` and `epoll`. Finding a descriptor ready orders as reading from it would.

use std::ffi::c_int;
use std::mem::offset_of;

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLPRI, epoll_event, pollfd, timespec, timeval};

use super::channels::made;
use super::io::wait_for_descriptors;
use super::signal::with_mask;
use super::time::{of_timeval, to_timeval};
use crate::execution::Entry;
use crate::execution::clock::nanoseconds;
use crate::execution::kernel::descriptors::Anonymous;
use crate::execution::kernel::external;
use crate::execution::threads::queue::WakeReason;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, syscall, to_int};

/// How long to wait, in nanoseconds: `Ok(None)` is for ever, and `Err` a malformed time.
type Time = Result<Option<u64>, ()>;

fn milliseconds(time: c_int) -> Time {
    Ok(u64::try_from(time).ok().map(|time| time * 1_000_000))
}

fn from_timespec(time: Ptr<timespec>) -> Time {
    time.get().map(|time| nanoseconds(time).ok_or(())).transpose()
}

/// Repeats `look` until it gives something other than 0, waiting on the descriptors in between.
fn wait(
    rt: &mut Entry,
    descriptors: &[pollfd],
    time: Time,
    mask: Ptr<u64>,
    mut look: impl FnMut() -> isize,
) -> isize {
    let Ok(time) = time else { return error(libc::EINVAL) };
    rt.step_to_call(0);
    let deadline = time.and_then(|time| rt.clock.after(time));
    let private = descriptors
        .iter()
        .all(|watched| watched.fd < 0 || rt.kernel.descriptors().is_private(watched.fd));
    rt.note_call(!private);
    with_mask(rt, mask, |rt| {
        loop {
            rt.test_cancel();
            let ready = look();
            if ready != 0 {
                return ready;
            }
            rt.signals().handled = None;
            if wait_for_descriptors(rt, descriptors, private, deadline) == WakeReason::TimedOut {
                return look();
            }
            if rt.signals().handled.is_some() {
                return error(libc::EINTR);
            }
        }
    })
}

fn found_ready(rt: &mut Entry, descriptor: c_int) {
    let channel = rt.kernel.descriptors().channel(descriptor);
    rt.acquire(channel.incoming);
}

fn poll_all(rt: &mut Entry, descriptors: &mut [pollfd], time: Time, mask: Ptr<u64>) -> isize {
    let watched = descriptors.to_vec();
    let result = wait(rt, &watched, time, mask, || external::poll(descriptors, 0));
    for ready in descriptors.iter().filter(|watched| result > 0 && watched.revents & !POLLOUT != 0)
    {
        found_ready(rt, ready.fd);
    }
    result
}

fn poll_list(rt: &mut Entry, list: Ptr<pollfd>, count: usize, time: Time, mask: Ptr<u64>) -> c_int {
    let mut descriptors = list.to_vec(count);
    let result = poll_all(rt, &mut descriptors, time, mask);
    for (at, polled) in descriptors.iter().enumerate() {
        rt.access_for_program(list.add(at).cast::<u8>().span(offset_of!(pollfd, revents)), false);
        let answer = list.add(at).field(offset_of!(pollfd, revents));
        rt.writes(answer);
        answer.write(polled.revents);
    }
    to_int(result)
}

fn select_sets(
    rt: &mut Entry,
    count: c_int,
    sets: [Ptr<u64>; 3],
    time: Time,
    mask: Ptr<u64>,
) -> c_int {
    // For each set: what to ask for, and what counts as an answer.
    const EVENTS: [(i16, i16); 3] =
        [(POLLIN, POLLIN | POLLHUP | POLLERR), (POLLOUT, POLLOUT | POLLERR), (POLLPRI, POLLPRI)];
    let sets = || sets.into_iter().zip(EVENTS).filter(|(set, _)| !set.is_null());
    let place = |set: Ptr<u64>, fd: c_int| (set.add(fd as usize / 64), 1 << (fd % 64));
    let asked =
        |fd| sets().filter(move |&(set, _)| place(set, fd).0.read() & place(set, fd).1 != 0);
    let watch = |fd| pollfd {
        fd,
        events: asked(fd).fold(0, |all, (_, (events, _))| all | events),
        revents: 0,
    };
    let mut descriptors: Vec<pollfd> =
        (0..count).map(watch).filter(|watched| watched.events != 0).collect();
    let result = poll_all(rt, &mut descriptors, time, mask);
    if result < 0 || descriptors.iter().any(|watched| watched.revents & libc::POLLNVAL != 0) {
        return to_int(if result < 0 { result } else { error(libc::EBADF) });
    }
    let words = (count.max(0) as usize).div_ceil(64);
    sets().for_each(|(set, _)| rt.access_for_program(set.span(words), true));
    let mut ready = 0;
    for (watched, (set, (events, answers))) in
        descriptors.iter().flat_map(|watched| sets().map(move |set| (watched, set)))
    {
        let (word, bit) = place(set, watched.fd);
        if watched.events & events != 0 && watched.revents & answers != 0 {
            ready += 1;
        } else {
            word.update(|word| *word &= !bit);
        }
    }
    ready
}

fn watched_by(rt: &mut Entry, epoll: c_int) -> Option<&mut Vec<(c_int, u64)>> {
    match rt.kernel.descriptors().anonymous(epoll)? {
        Anonymous::Epoll(watched) => Some(watched),
        _ => None,
    }
}

fn epoll(
    rt: &mut Entry,
    epoll: c_int,
    events: Ptr<epoll_event>,
    most: c_int,
    time: Time,
    mask: Ptr<u64>,
) -> c_int {
    rt.use_descriptor(epoll);
    let itself = [pollfd { fd: epoll, events: POLLIN, revents: 0 }];
    let result = wait(
        rt,
        &itself,
        time,
        mask,
        || syscall!(unsafe SYS_epoll_pwait, epoll, events, most, 0, 0, 8),
    );
    if result > 0 {
        found_ready(rt, epoll);
        rt.access_for_program(events.span(result as usize), true);
        for event in events.to_vec(result as usize) {
            let watched = watched_by(rt, epoll).cloned().unwrap_or_default();
            watched
                .into_iter()
                .filter(|&(_, data)| data == { event.u64 })
                .for_each(|(ready, _)| found_ready(rt, ready));
        }
    }
    to_int(result)
}

intercept! {
    pub fn poll(rt, list: Ptr<pollfd>, count: usize, time: c_int) -> c_int {
        poll_list(rt, list, count, milliseconds(time), Ptr::NULL)
    }

    pub fn ppoll(rt, list: Ptr<pollfd>, count: usize, time: Ptr<timespec>, mask: Ptr<u64>) -> c_int {
        poll_list(rt, list, count, from_timespec(time), mask)
    }

    pub fn select(rt, count: c_int, read: Ptr<u64>, write: Ptr<u64>, urgent: Ptr<u64>, time: Ptr<timeval>) -> c_int {
        let (start, limit) = (rt.clock.now(), time.get().map(|time| of_timeval(time).ok_or(())).transpose());
        let ready = select_sets(rt, count, [read, write, urgent], limit, Ptr::NULL);
        if let Ok(Some(limit)) = limit {
            time.write(to_timeval(limit.saturating_sub(rt.clock.now() - start)));
        }
        ready
    }

    pub fn pselect(rt, count: c_int, read: Ptr<u64>, write: Ptr<u64>, urgent: Ptr<u64>, time: Ptr<timespec>, mask: Ptr<u64>) -> c_int {
        select_sets(rt, count, [read, write, urgent], from_timespec(time), mask)
    }

    pub fn epoll_create(rt, size: c_int) -> c_int {
        if size > 0 { epoll_create1(rt, 0) } else { to_int(error(libc::EINVAL)) }
    }

    pub fn epoll_create1(rt, flags: c_int) -> c_int {
        made(rt, Anonymous::Epoll(Vec::new()), syscall!(unsafe SYS_epoll_create1, flags))
    }

    /// The data that it registers is handed to whoever gets the event.
    pub fn epoll_ctl(rt, epoll: c_int, operation: c_int, descriptor: c_int, event: Ptr<epoll_event>) -> c_int {
        rt.step_to_call(0);
        rt.use_descriptor(epoll);
        rt.use_descriptor(descriptor);
        if operation != libc::EPOLL_CTL_DEL {
            rt.reads(event);
        }
        let result = syscall!(unsafe SYS_epoll_ctl, epoll, operation, descriptor, event);
        if result == 0 && let Some(watched) = watched_by(rt, epoll) {
            watched.retain(|&(other, _)| other != descriptor);
            watched.extend((operation != libc::EPOLL_CTL_DEL).then(|| (descriptor, event.read().u64)));
            let key = rt.kernel.descriptors().channel(epoll).outgoing;
            rt.release(key);
            rt.wake_ready();
        }
        to_int(result)
    }

    pub fn epoll_wait(rt, descriptor: c_int, events: Ptr<epoll_event>, most: c_int, time: c_int) -> c_int {
        epoll(rt, descriptor, events, most, milliseconds(time), Ptr::NULL)
    }

    pub fn epoll_pwait(rt, descriptor: c_int, events: Ptr<epoll_event>, most: c_int, time: c_int, mask: Ptr<u64>) -> c_int {
        epoll(rt, descriptor, events, most, milliseconds(time), mask)
    }

    pub fn epoll_pwait2(rt, descriptor: c_int, events: Ptr<epoll_event>, most: c_int, time: Ptr<timespec>, mask: Ptr<u64>) -> c_int {
        epoll(rt, descriptor, events, most, from_timespec(time), mask)
    }
}
