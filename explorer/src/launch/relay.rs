//! Passes a pipe on to one process, and takes nothing out of it unless that process reads.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{ioctl_fionread, retry_on_intr};
use rustix::pipe::{SpliceFlags, fcntl_setpipe_size, tee};

/// The process's pipe holds no more, and so has room again only when all of that has been read.
const PAGE: usize = 4096;

/// How many bytes have been put in the process's pipe.
#[derive(Clone, Default)]
pub struct Offered(Arc<Mutex<u64>>);

impl Offered {
    fn lock(&self) -> std::sync::MutexGuard<'_, u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether some are no longer in that pipe.
    pub fn is_read(&self, pipe: &File) -> bool {
        let offered = self.lock();
        ioctl_fionread(pipe).is_ok_and(|left| left < *offered)
    }
}

/// Ends when the source does or the process's pipe is closed, and gives the first bytes that it has taken.
pub type Relay = JoinHandle<io::Result<Vec<u8>>>;

/// Gives the end that the process is to read. No more than `most` bytes are kept.
pub fn start(source: File, most: usize) -> io::Result<(File, Offered, Relay)> {
    let ((reader, writer), offered) = (io::pipe()?, Offered::default());
    fcntl_setpipe_size(&writer, PAGE)?;
    let counted = offered.clone();
    let relay = std::thread::Builder::new().spawn(move || run(source, writer, &counted, most))?;
    Ok((OwnedFd::from(reader).into(), offered, relay))
}

/// Waits for the source to have something, or without one for the sink to have room. Gives false once
/// nobody reads from that.
fn wait(source: Option<&File>, sink: &PipeWriter) -> io::Result<bool> {
    let wanted = if source.is_some() { PollFlags::empty() } else { PollFlags::OUT };
    let mut watched = vec![PollFd::new(sink, wanted)];
    watched.extend(source.map(|source| PollFd::new(source, PollFlags::IN)));
    retry_on_intr(|| poll(&mut watched, None))?;
    Ok(!watched[0].revents().contains(PollFlags::ERR))
}

fn run(
    mut source: File,
    mut sink: PipeWriter,
    offered: &Offered,
    most: usize,
) -> io::Result<Vec<u8>> {
    let (mut kept, mut bytes) = (Vec::new(), [0; PAGE]);
    if !wait(Some(&source), &sink)? {
        return Ok(kept);
    }
    let shown = {
        let mut offered = offered.lock();
        *offered = tee(&source, &sink, PAGE, SpliceFlags::NONBLOCK).unwrap_or(0) as u64;
        *offered as usize
    };
    if !wait(None, &sink)? {
        return Ok(kept);
    }
    source.read_exact(&mut bytes[..shown])?;
    kept.extend(&bytes[..shown]);
    while wait(Some(&source), &sink)? {
        let length = source.read(&mut bytes)?;
        kept.extend(&bytes[..length.min(most - kept.len())]);
        *offered.lock() += length as u64;
        if length == 0 || sink.write_all(&bytes[..length]).is_err() {
            break;
        }
    }
    Ok(kept)
}
