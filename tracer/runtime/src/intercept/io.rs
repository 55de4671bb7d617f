//! Reads and writes. Only the calling fiber blocks, and a write happens before every later read from
//! the same channel.

use std::ffi::c_int;

use libc::{MSG_DONTWAIT, POLLIN, POLLOUT, mmsghdr, msghdr, pollfd, socklen_t, timespec};

use super::time::of_timeval;
use crate::execution::clock::{Instant, nanoseconds};
use crate::execution::kernel::descriptors::Channel;
use crate::execution::kernel::external::{Interest, poll};
use crate::execution::operation::Operation;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::{Piece, Ptr, Zeroed};
use crate::platform::sys::{self, error, syscall, to_int, to_libc};

pub fn pieces_of(rt: &mut Entry, list: Ptr<Piece>, count: usize) -> Vec<Piece> {
    let count = count.min(libc::UIO_MAXIOV as usize);
    rt.access_for_program(list.span(count), false);
    list.to_vec(count)
}

/// A buffer for an address or an option, with its size. A call sets that to the size of the whole
/// answer, which may not have fitted.
#[derive(Clone, Copy)]
pub struct Answer {
    buffer: Ptr,
    size: Ptr<socklen_t>,
    room: socklen_t,
}

impl Answer {
    pub fn new(buffer: Ptr, size: Ptr<socklen_t>) -> Self {
        Self { buffer, size, room: if buffer.is_null() { 0 } else { size.get().unwrap_or(0) } }
    }

    pub fn written(self, rt: &mut Entry) {
        if self.room > 0 {
            rt.writes(self.size);
            rt.access_for_program(self.buffer.span(self.size.read().min(self.room) as usize), true);
        }
    }
}

/// Takes `bytes` off the front of `pieces`, as accesses by the caller.
pub fn consume(rt: &mut Entry, pieces: &mut Vec<Piece>, mut bytes: usize, write: bool) {
    pieces.retain_mut(|Piece(start, length)| {
        let used = bytes.min(*length);
        rt.access_for_program(start.span(used), write);
        (*start, *length, bytes) = (start.add(used), *length - used, bytes - used);
        *length > 0
    });
}

pub fn is_ready(descriptor: c_int, events: i16) -> bool {
    descriptor < 0 || poll(&mut [pollfd { fd: descriptor, events, revents: 0 }], 0) != 0
}

fn socket_option<T>(socket: c_int, option: c_int, mut value: T) -> T {
    let mut size = size_of::<T>() as socklen_t;
    syscall!(
        unsafe SYS_getsockopt,
        socket,
        libc::SOL_SOCKET,
        option,
        Ptr::to(&mut value),
        Ptr::to(&mut size)
    );
    value
}

fn file_flags(descriptor: c_int) -> c_int {
    syscall!(unsafe SYS_fcntl, descriptor, libc::F_GETFL).max(0) as c_int
}

/// Blocks until one of the descriptors may be ready. They are `private` if only this process can make them so.
pub fn wait_for_descriptors(
    rt: &mut Entry,
    descriptors: &[pollfd],
    private: bool,
    deadline: Option<Instant>,
) -> WakeReason {
    let (me, interest) = (rt.threads.me(), Interest { descriptors: descriptors.to_vec(), private });
    rt.kernel.external().set_interest(me, interest);
    rt.block(Key::EXTERNAL, WaitKind::Descriptors, deadline)
}

/// Blocks until the descriptor is ready, unless the call would not.
fn await_ready(
    rt: &mut Entry,
    descriptor: c_int,
    events: i16,
    channel: Channel,
    flags: c_int,
) -> Result<(), isize> {
    let mut deadline = None;
    loop {
        rt.test_cancel();
        if flags & (MSG_DONTWAIT | libc::MSG_ERRQUEUE) != 0
            || (flags & libc::MSG_OOB != 0 && events == POLLIN)
            || is_ready(descriptor, events)
            || file_flags(descriptor) & libc::O_NONBLOCK != 0
        {
            return Ok(());
        }
        let deadline = *deadline.get_or_insert_with(|| {
            let option = if events == POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
            let time = socket_option(descriptor, option, super::time::to_timeval(0));
            of_timeval(time).filter(|&time| time > 0).and_then(|time| rt.clock.after(time))
        });
        rt.signals().handled = None;
        let woke = wait_for_descriptors(
            rt,
            &[pollfd { fd: descriptor, events, revents: 0 }],
            channel.private,
            deadline,
        );
        if rt.signals().handled == Some(false) {
            return Err(error(libc::EINTR));
        }
        if woke == WakeReason::TimedOut && !is_ready(descriptor, events) {
            return Err(error(libc::EAGAIN));
        }
    }
}

fn begin(rt: &mut Entry, descriptor: c_int) -> Channel {
    let is_output = matches!(descriptor, libc::STDOUT_FILENO | libc::STDERR_FILENO);
    rt.step(if is_output { Operation::Private } else { Operation::Call(0) });
    rt.use_descriptor(descriptor);
    let channel = rt.kernel.descriptors().channel(descriptor);
    rt.note_call(!channel.private);
    channel
}

/// A call that fails for good may have seen another thread's `shutdown`.
fn failed(rt: &mut Entry, channel: Channel, why: isize) {
    if ![libc::EAGAIN, libc::EINTR, libc::EBADF].map(error).contains(&why) {
        rt.acquire(channel.incoming);
    }
}

/// `call` reads into the pieces that it is given.
fn take_in(
    rt: &mut Entry,
    descriptor: c_int,
    flags: c_int,
    mut pieces: Vec<Piece>,
    call: impl Fn(&mut [Piece]) -> isize,
) -> isize {
    let (channel, mut total) = (begin(rt, descriptor), 0);
    let is_empty = !pieces.is_empty() && pieces.iter().all(|piece| piece.1 == 0);
    loop {
        let ready =
            if is_empty { Ok(()) } else { await_ready(rt, descriptor, POLLIN, channel, flags) };
        let result = ready.map_or_else(|why| why, |()| rt.in_program(|| call(&mut pieces)));
        if result < 0 {
            failed(rt, channel, result);
            return if total > 0 { total } else { result };
        }
        total += result;
        rt.acquire(channel.incoming);
        consume(rt, &mut pieces, result as usize, true);
        if result > 0 {
            rt.threads.progress();
            rt.wake_ready();
        }
        if flags & (libc::MSG_WAITALL | libc::MSG_PEEK) != libc::MSG_WAITALL
            || result == 0
            || pieces.is_empty()
            // Other kinds of socket give one message to a call.
            || socket_option(descriptor, libc::SO_TYPE, 0) != libc::SOCK_STREAM
        {
            return total;
        }
    }
}

/// `call` writes the pieces that it is given. It is told whether it has written some already, and whether
/// it must not wait. The descriptor's own mode is shared with other processes, and so is left alone.
fn give_out(
    rt: &mut Entry,
    descriptor: c_int,
    flags: c_int,
    mut pieces: Vec<Piece>,
    call: impl Fn(&mut [Piece], bool, bool) -> isize,
) -> isize {
    let (channel, mut total) = (begin(rt, descriptor), 0);
    rt.test_cancel();
    let blocks = channel.local
        && flags & MSG_DONTWAIT == 0
        && file_flags(descriptor) & libc::O_NONBLOCK == 0;
    loop {
        let mut result = if blocks {
            call(&mut pieces, total > 0, true)
        } else {
            rt.in_program(|| call(&mut pieces, false, false))
        };
        if result >= 0 {
            total += result;
            consume(rt, &mut pieces, result as usize, false);
            if channel.local || descriptor > 2 {
                rt.release(channel.outgoing);
                rt.threads.progress();
                rt.wake_ready();
            }
            if !blocks || pieces.is_empty() {
                return total;
            }
        }
        if blocks && (result >= 0 || result == error(libc::EAGAIN)) {
            let Err(why) = await_ready(rt, descriptor, POLLOUT, channel, 0) else { continue };
            result = why;
        }
        failed(rt, channel, result);
        rt.collect_signals();
        rt.take_signals();
        return if total > 0 { total } else { result };
    }
}

fn read_pieces(rt: &mut Entry, descriptor: c_int, pieces: Vec<Piece>) -> isize {
    to_libc(take_in(
        rt,
        descriptor,
        0,
        pieces,
        |pieces| syscall!(unsafe SYS_readv, descriptor, Ptr::to_slice(pieces), pieces.len()),
    ))
}

/// Writes as much as a descriptor in blocking mode takes at once.
fn write_without_waiting(descriptor: c_int, pieces: &mut [Piece]) -> isize {
    let list = Ptr::to_slice(pieces);
    let result =
        syscall!(unsafe SYS_pwritev2, descriptor, list, pieces.len(), -1, 0, libc::RWF_NOWAIT);
    if ![libc::EOPNOTSUPP, libc::ENOSYS].map(error).contains(&result) {
        return result;
    }
    if !is_ready(descriptor, POLLOUT) {
        return error(libc::EAGAIN);
    }
    // That promises room for this much. A socket is not to have its messages cut, and has a flag instead.
    let (mut room, mut message) = (libc::PIPE_BUF, with_pieces(Zeroed::zeroed(), pieces));
    let sent = syscall!(unsafe SYS_sendmsg, descriptor, Ptr::to(&mut message), MSG_DONTWAIT);
    if sent != error(libc::ENOTSOCK) {
        return sent;
    }
    let cut = |&Piece(start, length): &Piece| {
        let length = length.min(room);
        room -= length;
        Piece(start, length)
    };
    let mut pieces = Vec::from_iter(pieces.iter().map(cut));
    syscall!(unsafe SYS_writev, descriptor, Ptr::to_slice(&mut pieces), pieces.len())
}

fn write_pieces(rt: &mut Entry, descriptor: c_int, pieces: Vec<Piece>) -> isize {
    to_libc(give_out(rt, descriptor, 0, pieces, |pieces, _, at_once| match at_once {
        true => write_without_waiting(descriptor, pieces),
        false => syscall!(unsafe SYS_writev, descriptor, Ptr::to_slice(pieces), pieces.len()),
    }))
}

/// A system call by which the kernel moves data between two descriptors. It orders as a read and a write.
pub fn transfer(
    rt: &mut Entry,
    [from, to]: [c_int; 2],
    call: impl FnOnce(&mut Entry) -> isize,
) -> isize {
    let (source, sink) = (begin(rt, from), rt.kernel.descriptors().channel(to));
    let ready = await_ready(rt, from, POLLIN, source, 0)
        .and_then(|()| await_ready(rt, to, POLLOUT, sink, 0));
    let result = ready.map_or_else(|why| why, |()| call(rt));
    if result >= 0 {
        rt.acquire(source.incoming);
        rt.release(sink.outgoing);
        rt.threads.progress();
        rt.wake_ready();
    }
    result
}

fn with_pieces(message: msghdr, pieces: &mut [Piece]) -> msghdr {
    msghdr { msg_iov: pieces.as_mut_ptr().cast(), msg_iovlen: pieces.len(), ..message }
}

fn of_message<T, U>(field: *mut T) -> Ptr<U> {
    // SAFETY: the program has put it in a message.
    unsafe { Ptr::at(field as u64) }
}

fn pieces_in(rt: &mut Entry, message: msghdr) -> Vec<Piece> {
    pieces_of(rt, of_message(message.msg_iov), message.msg_iovlen)
}

/// A message's address and control data.
fn beside_data(rt: &mut Entry, message: msghdr, write: bool) {
    let name = (message.msg_name, message.msg_namelen as usize);
    for (start, size) in [name, (message.msg_control, message.msg_controllen)] {
        if !start.is_null() {
            rt.access_for_program(of_message::<_, u8>(start).span(size), write);
        }
    }
}

/// `transfer` gives a message's length, and whether to go on. An error counts only for the first.
fn each_message(
    rt: &mut Entry,
    messages: Ptr<mmsghdr>,
    count: u32,
    mut transfer: impl FnMut(&mut Entry, Ptr<msghdr>) -> (isize, bool),
) -> c_int {
    let count = count.min(libc::UIO_MAXIOV as u32) as c_int;
    for done in 0..count {
        let (message, errno) = (messages.add(done as usize), sys::errno().read());
        let (length, goes_on) = transfer(rt, message.cast());
        if length < 0 && done == 0 {
            return -1;
        } else if length < 0 {
            sys::errno().write(errno);
            return done;
        }
        let length_field = message.field(std::mem::offset_of!(mmsghdr, msg_len));
        rt.writes(length_field);
        length_field.write(length as u32);
        if !goes_on {
            return done + 1;
        }
    }
    count
}

intercept! {
    pub fn read(rt, descriptor: c_int, buffer: Ptr, size: usize) -> isize {
        read_pieces(rt, descriptor, vec![Piece(buffer, size)])
    }

    pub fn readv(rt, descriptor: c_int, list: Ptr<Piece>, count: u32) -> isize {
        let pieces = pieces_of(rt, list, count as usize);
        read_pieces(rt, descriptor, pieces)
    }

    pub fn write(rt, descriptor: c_int, buffer: Ptr, size: usize) -> isize {
        write_pieces(rt, descriptor, vec![Piece(buffer, size)])
    }

    pub fn writev(rt, descriptor: c_int, list: Ptr<Piece>, count: u32) -> isize {
        let pieces = pieces_of(rt, list, count as usize);
        write_pieces(rt, descriptor, pieces)
    }

    fn eventfd_read(rt, descriptor: c_int, count: Ptr) -> c_int {
        read(rt, descriptor, count, 8).min(0) as c_int
    }

    fn eventfd_write(rt, descriptor: c_int, count: u64) -> c_int {
        write(rt, descriptor, Ptr::to(&mut count.to_ne_bytes()).cast(), 8).min(0) as c_int
    }

    fn recv(rt, socket: c_int, buffer: Ptr, size: usize, flags: c_int) -> isize {
        recvfrom(rt, socket, buffer, size, flags, Ptr::NULL, Ptr::NULL)
    }

    pub fn recvfrom(rt, socket: c_int, buffer: Ptr, size: usize, flags: c_int, from: Ptr, from_size: Ptr) -> isize {
        let call = |pieces: &mut [Piece]| syscall!(unsafe SYS_recvfrom, socket, pieces[0].0, pieces[0].1, flags & !libc::MSG_WAITALL, from, from_size);
        let sender = Answer::new(from, from_size.cast());
        let result = take_in(rt, socket, flags, vec![Piece(buffer, size)], call);
        if result >= 0 {
            sender.written(rt);
        }
        to_libc(result)
    }

    pub fn recvmsg(rt, socket: c_int, message: Ptr<msghdr>, flags: c_int) -> isize {
        let given = message.read();
        let pieces = pieces_in(rt, given);
        let result = take_in(rt, socket, flags, pieces, |pieces| {
            let mut own = with_pieces(given, pieces);
            let result = syscall!(unsafe SYS_recvmsg, socket, Ptr::to(&mut own), flags & !libc::MSG_WAITALL);
            message.write(msghdr { msg_iov: given.msg_iov, msg_iovlen: given.msg_iovlen, ..own });
            result
        });
        if result >= 0 {
            let got = message.read();
            rt.writes(message.field::<c_int>(std::mem::offset_of!(msghdr, msg_flags)));
            beside_data(rt, msghdr { msg_namelen: got.msg_namelen.min(given.msg_namelen), ..got }, true);
        }
        to_libc(result)
    }

    /// The kernel looks at the time only after each message, and so does this.
    pub fn recvmmsg(rt, socket: c_int, messages: Ptr<mmsghdr>, count: u32, flags: c_int, time: Ptr<timespec>) -> c_int {
        let Ok(limit) = time.get().map(|time| nanoseconds(time).ok_or(())).transpose() else { return to_int(error(libc::EINVAL)) };
        let (start, mut flags) = (rt.clock.now(), flags);
        each_message(rt, messages, count, |rt, message| {
            let length = recvmsg(rt, socket, message, flags & !libc::MSG_WAITFORONE);
            if flags & libc::MSG_WAITFORONE != 0 {
                flags |= MSG_DONTWAIT;
            }
            let left = limit.map(|limit| limit.saturating_sub(rt.clock.now() - start));
            left.inspect(|&left| time.write(sys::timespec(left)));
            (length, left != Some(0))
        })
    }

    pub fn sendmmsg(rt, socket: c_int, messages: Ptr<mmsghdr>, count: u32, flags: c_int) -> c_int {
        each_message(rt, messages, count, |rt, message| (sendmsg(rt, socket, message, flags), true))
    }

    fn send(rt, socket: c_int, buffer: Ptr, size: usize, flags: c_int) -> isize {
        sendto(rt, socket, buffer, size, flags, Ptr::NULL, 0)
    }

    pub fn sendto(rt, socket: c_int, buffer: Ptr, size: usize, flags: c_int, to: Ptr, to_size: socklen_t) -> isize {
        let mut piece = [Piece(buffer, size)];
        let message = msghdr { msg_name: to.cast().raw(), msg_namelen: to_size, ..Zeroed::zeroed() };
        sendmsg(rt, socket, Ptr::to(&mut with_pieces(message, &mut piece)), flags)
    }

    pub fn sendmsg(rt, socket: c_int, message: Ptr<msghdr>, flags: c_int) -> isize {
        let given = message.read();
        let pieces = pieces_in(rt, given);
        beside_data(rt, given, false);
        to_libc(give_out(rt, socket, flags, pieces, |pieces, continued, at_once| {
            let mut own = with_pieces(given, pieces);
            own.msg_controllen *= usize::from(!continued);
            syscall!(unsafe SYS_sendmsg, socket, Ptr::to(&mut own), if at_once { flags | MSG_DONTWAIT } else { flags })
        }))
    }

    fn accept(rt, socket: c_int, from: Ptr, from_size: Ptr) -> c_int {
        accept4(rt, socket, from, from_size, 0)
    }

    pub fn accept4(rt, socket: c_int, from: Ptr, from_size: Ptr, flags: c_int) -> c_int {
        let peer = Answer::new(from, from_size.cast());
        let result = take_in(rt, socket, 0, Vec::new(), |_| syscall!(unsafe SYS_accept4, socket, from, from_size, flags));
        if result >= 0 {
            peer.written(rt);
            rt.kernel.uses().retire(result as c_int);
        }
        rt.kernel.descriptors().loopback().accepted(result as c_int);
        to_int(result)
    }

    /// The kernel completes a local connection without waiting for the `accept`.
    pub fn connect(rt, socket: c_int, to: Ptr, to_size: socklen_t) -> c_int {
        let channel = begin(rt, socket);
        rt.access_for_program(to.span(to_size as usize), false);
        rt.release(channel.outgoing);
        let result = rt.in_program(|| syscall!(unsafe SYS_connect, socket, to, to_size));
        rt.kernel.descriptors().loopback().connected(socket);
        rt.wake_ready();
        to_int(result)
    }
}
