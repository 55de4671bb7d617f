//! TCP connections that the process makes to itself. While threads wait on nothing else outside, a
//! timeout need take no real time.

use std::ffi::c_int;

use rustc_hash::FxHashSet;

use crate::platform::pointer::Ptr;
use crate::platform::sys::syscall;

/// The `ioctl` that counts the bytes which a socket has yet to send.
const SIOCOUTQNSD: c_int = 0x894B;

#[derive(Default)]
pub struct Loopback {
    /// The ports from which it has connected, and those at which it has accepted such a connection.
    callers: FxHashSet<u16>,
    answerers: FxHashSet<u16>,
    sockets: FxHashSet<c_int>,
}

/// The port that `getsockname` or `getpeername` gives. IPv4 and IPv6 both keep it after the family.
fn port(of_peer: bool, socket: c_int) -> Option<u16> {
    let mut name = [0u16; 2];
    let mut size = size_of_val(&name) as libc::socklen_t;
    let (to, room) = (Ptr::to(&mut name), Ptr::to(&mut size));
    match of_peer {
        true => syscall!(unsafe SYS_getpeername, socket, to, room),
        false => syscall!(unsafe SYS_getsockname, socket, to, room),
    };
    let [family, port] = name;
    matches!(family.into(), libc::AF_INET | libc::AF_INET6).then_some(port)
}

fn ports(socket: c_int) -> Option<(u16, Option<u16>)> {
    Some((port(false, socket)?, port(true, socket)))
}

impl Loopback {
    pub fn connected(&mut self, socket: c_int) {
        if let Some((own, _)) = ports(socket) {
            self.callers.insert(own);
            self.sockets.insert(socket);
        }
    }

    pub fn accepted(&mut self, socket: c_int) {
        if let Some((own, Some(peer))) = ports(socket)
            && self.callers.contains(&peer)
        {
            self.answerers.insert(own);
            self.sockets.insert(socket);
        }
    }

    pub(super) fn closed(&mut self, socket: c_int) {
        self.sockets.remove(&socket);
    }

    /// Whether this is an end of such a connection, or has listened for one.
    pub fn includes(&self, socket: c_int) -> bool {
        let joins = |from, to| self.callers.contains(&from) && self.answerers.contains(&to);
        ports(socket).is_some_and(|(own, peer)| {
            peer.map_or(self.answerers.contains(&own), |peer| joins(own, peer) || joins(peer, own))
        })
    }

    /// The kernel holds small writes back for a while, on the machine's time.
    pub fn has_sent_all(&self) -> bool {
        self.sockets.iter().all(|&socket| {
            let mut unsent: c_int = 0;
            syscall!(unsafe SYS_ioctl, socket, SIOCOUTQNSD, Ptr::to(&mut unsent));
            unsent == 0
        })
    }
}
