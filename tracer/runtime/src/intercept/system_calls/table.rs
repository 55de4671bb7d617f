//! Linux's system calls, and what each means here. `docs/reference/system-calls.md` has the same lists.

use std::ffi::c_int;

use super::{Own, Treatment, as_it_is};
use crate::execution::Entry;
use crate::intercept::{
    affinity, channels, children, file_locks, futex, io, kernel_files, memory, poll, process,
    signal, system, thread, thread_ids, time, timers,
};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Argument, Call, error};

/// `SYS_name => module::function(0 1)` has the interceptor of a C function take those arguments. A block
/// sees the entry, the call and its arguments by the names in front of it.
macro_rules! table {
    (@model $($function:ident)::+ ($($at:literal)*) $(, $more:expr)*) => {
        |rt, Call(_, _words)| {
            // SAFETY: the program makes this call, and so vouches for its arguments.
            let result = || $($function)::+(rt $(, unsafe { Argument::of(_words[$at]) })* $(, $more)*) as isize;
            sys::from_libc(result)
        }
    };
    (@model $model:expr) => { $model };
    (
        modelled { $($own:ident { $($($number:ident)+ => [$($model:tt)*];)* })* }
        absent { $($absent:ident)* }
        refused { $($refused:ident)* }
        harmless { $($harmless:ident)* }
    ) => {
        fn by_number(Call(number, _): Call) -> Treatment {
            match number {
                $($($(libc::$number)|+ => Treatment::Modelled(Own::$own, table!(@model $($model)*)),)*)*
                $(libc::$absent)|* => Treatment::Absent,
                $(libc::$refused => Treatment::Refused(&stringify!($refused)["SYS_".len()..]),)*
                $(libc::$harmless)|* => Treatment::Harmless,
                _ => Treatment::Unknown,
            }
        }
    };
}

/// A few calls mean something only with certain arguments.
pub fn treatment(call @ Call(number, [_, command, _, offset, ..]): Call) -> Treatment {
    use libc::{F_DUPFD, F_DUPFD_CLOEXEC, F_OFD_SETLK, F_OFD_SETLKW};
    let is_plain = match number {
        libc::SYS_fcntl => {
            !matches!(command as c_int, F_DUPFD | F_DUPFD_CLOEXEC | F_OFD_SETLK | F_OFD_SETLKW)
        }
        libc::SYS_preadv2 | libc::SYS_pwritev2 => offset as i64 != -1,
        _ => false,
    };
    if is_plain { Treatment::Harmless } else { by_number(call) }
}

/// Whether an exhaustive search covers a call, or hears from its model that it does not.
pub fn is_searched(Call(number, [first, ..]): Call) -> bool {
    use libc::*;
    let is_output = matches!(first as c_int, STDOUT_FILENO | STDERR_FILENO);
    #[allow(non_upper_case_globals)]
    match number {
        SYS_write | SYS_writev | SYS_fstat | SYS_newfstatat | SYS_ioctl => is_output,
        SYS_futex
        | SYS_sched_yield
        | SYS_nanosleep
        | SYS_clock_nanosleep
        | SYS_clock_gettime
        | SYS_gettimeofday
        | SYS_time
        | SYS_getrandom
        | SYS_getpid
        | SYS_gettid
        | SYS_sched_getaffinity
        | SYS_mmap
        | SYS_munmap
        | SYS_mprotect
        | SYS_madvise
        | SYS_rt_sigprocmask
        | SYS_sigaltstack
        | SYS_exit_group => true,
        _ => false,
    }
}

fn pointer<T>(word: u64) -> Ptr<T> {
    // SAFETY: the program makes the call, and so vouches for its arguments.
    unsafe { Ptr::at(word) }
}

/// The kernel gives back what is left of the time, which the C library hides.
fn counting_down(rt: &mut Entry, time: u64, wait: impl FnOnce(&mut Entry) -> c_int) -> isize {
    let (time, start) = (pointer::<libc::timespec>(time), rt.clock.now());
    let result = sys::from_libc(|| wait(rt) as isize);
    if let Some(limit) = time.get().and_then(crate::execution::clock::nanoseconds) {
        time.write(sys::timespec(limit.saturating_sub(rt.clock.now() - start)));
    }
    result
}

table! {
    modelled {
        Reading {
            SYS_read => [io::read(0 1 2)];
            SYS_readv SYS_preadv2 => [io::readv(0 1 2)];
            SYS_recvfrom => [io::recvfrom(0 1 2 3 4 5)];
            SYS_recvmsg => [io::recvmsg(0 1 2)];
            SYS_recvmmsg => [io::recvmmsg(0 1 2 3 4)];
            SYS_accept => [io::accept4(0 1 2), 0];
            SYS_accept4 => [io::accept4(0 1 2 3)];
        }
        Writing {
            SYS_write => [io::write(0 1 2)];
            SYS_writev SYS_pwritev2 => [io::writev(0 1 2)];
            SYS_sendto => [io::sendto(0 1 2 3 4 5)];
            SYS_sendmsg => [io::sendmsg(0 1 2)];
            SYS_sendmmsg => [io::sendmmsg(0 1 2 3)];
            SYS_connect => [io::connect(0 1 2)];
        }
        Threaded {
            SYS_sendfile => [|rt, call| io::transfer(rt, [1, 0].map(|at| call.1[at] as c_int), |rt| as_it_is(rt, call))];
            SYS_splice => [|rt, call| io::transfer(rt, [0, 2].map(|at| call.1[at] as c_int), |rt| as_it_is(rt, call))];
            SYS_tee => [|rt, call| io::transfer(rt, [0, 1].map(|at| call.1[at] as c_int), |rt| as_it_is(rt, call))];
            SYS_shutdown => [channels::shutdown(0 1)];
            SYS_poll => [poll::poll(0 1 2)];
            SYS_ppoll => [|rt, Call(_, [list, count, time, mask, ..])| {
                counting_down(rt, time, |rt| poll::ppoll(rt, pointer(list), count as usize, pointer(time), pointer(mask)))
            }];
            SYS_select => [poll::select(0 1 2 3 4)];
            SYS_pselect6 => [|rt, Call(_, [count, read, write, urgent, time, mask])| {
                let (count, mask) = (count as c_int, pointer(mask).get().unwrap_or_default());
                counting_down(rt, time, |rt| poll::pselect(rt, count, pointer(read), pointer(write), pointer(urgent), pointer(time), mask))
            }];
            SYS_epoll_wait => [poll::epoll_wait(0 1 2 3)];
            SYS_epoll_pwait => [poll::epoll_pwait(0 1 2 3 4)];
            SYS_epoll_pwait2 => [poll::epoll_pwait2(0 1 2 3 4)];
            SYS_nanosleep => [time::nanosleep(0 1)];
            SYS_clock_nanosleep => [|rt, Call(_, [clock, flags, time, left, ..])| {
                error(time::clock_nanosleep(rt, clock as c_int, flags as c_int, pointer(time), pointer(left)))
            }];
            SYS_sched_yield => [thread::sched_yield()];
            SYS_futex => [futex::futex];
            SYS_setpriority SYS_getpriority => [thread_ids::priority];
            SYS_sched_setparam SYS_sched_getparam SYS_sched_setscheduler SYS_sched_getscheduler
            SYS_sched_setattr SYS_sched_getattr SYS_sched_rr_get_interval => [|rt, call| {
                let call = thread_ids::with_kernels_id(rt, call, 0);
                as_it_is(rt, call)
            }];
            SYS_ioprio_set SYS_ioprio_get => [|rt, call| {
                let call = thread_ids::with_kernels_id(rt, call, 1);
                as_it_is(rt, call)
            }];
        }
        Always {
            SYS_open => [|rt, call| kernel_files::open(rt, call, 0)];
            SYS_openat => [|rt, call| kernel_files::open(rt, call, 1)];
            SYS_close => [|rt, call| channels::close_by_number(rt, call.1[0] as c_int)];
            SYS_close_range => [channels::close_range];
            SYS_dup SYS_dup2 SYS_dup3 => [channels::duplicate];
            SYS_fcntl => [|rt, call| match call.1[1] as c_int {
                libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => channels::duplicate(rt, call),
                _ => file_locks::by_description(rt, call),
            }];
            SYS_flock => [file_locks::flock];
            SYS_pipe => [channels::pipe2(0), 0];
            SYS_pipe2 => [channels::pipe2(0 1)];
            SYS_socketpair => [channels::socketpair(0 1 2 3)];
            SYS_eventfd => [channels::eventfd(0), 0];
            SYS_eventfd2 => [channels::eventfd(0 1)];
            SYS_timerfd_create => [channels::timerfd_create(0 1)];
            SYS_timerfd_settime => [channels::timerfd_settime(0 1 2 3)];
            SYS_timerfd_gettime => [channels::timerfd_gettime(0 1)];
            SYS_epoll_create => [poll::epoll_create(0)];
            SYS_epoll_create1 => [poll::epoll_create1(0)];
            SYS_epoll_ctl => [poll::epoll_ctl(0 1 2 3)];
            SYS_signalfd SYS_signalfd4 => [signal::signalfd(0 1 3)];
            SYS_membarrier => [|rt, call| memory::membarrier(rt, call.1[0] as c_int)];
            SYS_pkey_mprotect => [memory::protect];
        }
        Never {
            SYS_mmap => [|rt, call| memory::remapped(rt, call, call.1[1])];
            SYS_mremap => [|rt, call| memory::remapped(rt, call, call.1[2])];
            SYS_munmap => [|rt, call| memory::remapped(rt, call, call.1[1])];
            SYS_mprotect => [memory::protect];
            SYS_clock_gettime => [time::clock_gettime(0 1)];
            SYS_gettimeofday => [time::gettimeofday(0 1)];
            SYS_time => [time::time(0)];
            SYS_times => [time::times(0)];
            SYS_getrusage => [time::getrusage(0 1)];
            SYS_alarm => [timers::alarm(0)];
            SYS_setitimer => [timers::setitimer(0 1 2)];
            SYS_getitimer => [timers::getitimer(0 1)];
            SYS_getrandom => [system::getrandom(0 1 2)];
            SYS_getcpu => [affinity::getcpu(0 1)];
            SYS_sched_setaffinity => [affinity::sched_setaffinity(0 1 2)];
            SYS_sched_getaffinity => [|rt, Call(_, [id, size, set, ..])| {
                let size = (size as usize).min(affinity::SET_BYTES);
                let status = sys::from_libc(|| affinity::sched_getaffinity(rt, id as c_int, size, pointer(set)) as isize);
                if status == 0 { size as isize } else { status }
            }];
            SYS_gettid => [thread::gettid()];
            SYS_rt_sigaction => [|rt, Call(_, [number, new, old, ..])| signal::kernels_sigaction(rt, number as c_int, pointer(new), pointer(old))];
            SYS_rt_sigprocmask => [signal::sigprocmask(0 1 2)];
            SYS_rt_sigpending => [signal::sigpending(0)];
            SYS_rt_sigtimedwait => [signal::sigtimedwait(0 1 2)];
            SYS_rt_sigsuspend => [signal::sigsuspend(0)];
            SYS_sigaltstack => [signal::sigaltstack(0 1)];
            SYS_pause => [signal::await_handler()];
            SYS_kill => [signal::kill(0 1)];
            SYS_tgkill => [signal::tgkill(0 1 2)];
            SYS_tkill => [|rt, Call(_, [id, number, ..])| signal::send_to_id(rt, id as c_int, number as c_int)];
            SYS_fork SYS_vfork SYS_clone SYS_clone3 => [children::raw_clone];
            SYS_execve SYS_execveat => [children::raw_exec];
            SYS_wait4 => [children::wait4(0 1 2 3)];
            SYS_waitid => [children::waitid(0 1 2 3)];
            SYS_exit_group => [|rt, call| process::_exit(rt, call.1[0] as c_int)];
            SYS_exit => [|rt, call| match rt.threads.live() {
                1 => process::_exit(rt, call.1[0] as c_int),
                _ => rt.abandon("the system call `exit` is not modelled; use `pthread_exit`".into()),
            }];
        }
    }
    absent {
        SYS_io_uring_setup SYS_io_uring_enter SYS_io_uring_register SYS_io_setup SYS_io_destroy
        SYS_io_getevents SYS_io_submit SYS_io_cancel SYS_futex_waitv SYS_rseq SYS_userfaultfd
    }
    refused {
        SYS_msgsnd SYS_msgrcv SYS_semop SYS_semtimedop SYS_mq_timedsend SYS_mq_timedreceive SYS_mq_notify
        SYS_vmsplice SYS_process_vm_writev SYS_ptrace SYS_rt_sigqueueinfo SYS_rt_tgsigqueueinfo
        SYS_timer_create SYS_timer_settime SYS_timer_gettime SYS_timer_getoverrun SYS_timer_delete
        SYS_set_robust_list SYS_set_tid_address SYS_set_thread_area SYS_modify_ldt
    }
    harmless {
        // Files and folders
        SYS_stat SYS_fstat SYS_lstat SYS_newfstatat SYS_statx SYS_statfs SYS_fstatfs SYS_ustat SYS_sysfs
        SYS_access SYS_faccessat SYS_faccessat2 SYS_creat SYS_openat2 SYS_name_to_handle_at
        SYS_open_by_handle_at SYS_memfd_create SYS_memfd_secret SYS_lseek SYS_pread64 SYS_pwrite64
        SYS_preadv SYS_pwritev SYS_copy_file_range SYS_readahead SYS_fadvise64 SYS_fallocate SYS_truncate
        SYS_ftruncate SYS_fsync SYS_fdatasync SYS_sync SYS_syncfs SYS_sync_file_range SYS_ioctl SYS_getdents
        SYS_getdents64 SYS_getcwd SYS_chdir SYS_fchdir SYS_chroot SYS_umask SYS_mkdir SYS_mkdirat SYS_rmdir
        SYS_mknod SYS_mknodat SYS_rename SYS_renameat SYS_renameat2 SYS_link SYS_linkat SYS_unlink
        SYS_unlinkat SYS_symlink SYS_symlinkat SYS_readlink SYS_readlinkat SYS_chmod SYS_fchmod SYS_fchmodat
        SYS_fchmodat2 SYS_chown SYS_fchown SYS_lchown SYS_fchownat SYS_utime SYS_utimes SYS_futimesat
        SYS_utimensat SYS_setxattr SYS_lsetxattr SYS_fsetxattr SYS_getxattr SYS_lgetxattr SYS_fgetxattr
        SYS_listxattr SYS_llistxattr SYS_flistxattr SYS_removexattr SYS_lremovexattr SYS_fremovexattr
        SYS_inotify_init SYS_inotify_init1 SYS_inotify_add_watch SYS_inotify_rm_watch SYS_fanotify_init
        SYS_fanotify_mark
        // Sockets, queues and shared memory, apart from their data
        SYS_socket SYS_bind SYS_listen SYS_getsockname SYS_getpeername SYS_setsockopt SYS_getsockopt
        SYS_shmget SYS_shmat SYS_shmctl SYS_shmdt SYS_semget SYS_semctl SYS_msgget SYS_msgctl SYS_mq_open
        SYS_mq_unlink SYS_mq_getsetattr
        // Memory
        SYS_brk SYS_msync SYS_mincore SYS_madvise SYS_mlock SYS_mlock2 SYS_munlock SYS_mlockall
        SYS_munlockall SYS_mbind SYS_set_mempolicy SYS_get_mempolicy SYS_set_mempolicy_home_node
        SYS_migrate_pages SYS_move_pages SYS_remap_file_pages SYS_pkey_alloc SYS_pkey_free SYS_mseal
        SYS_process_vm_readv SYS_process_madvise SYS_process_mrelease
        // The process
        SYS_getpid SYS_getppid SYS_getuid SYS_geteuid SYS_getgid SYS_getegid SYS_getresuid SYS_getresgid
        SYS_getgroups SYS_setuid SYS_setgid SYS_setreuid SYS_setregid SYS_setresuid SYS_setresgid
        SYS_setgroups SYS_setfsuid SYS_setfsgid SYS_capget SYS_capset SYS_getpgrp SYS_getpgid SYS_setpgid
        SYS_getsid SYS_setsid SYS_getrlimit SYS_setrlimit SYS_prlimit64 SYS_personality SYS_prctl
        SYS_arch_prctl SYS_seccomp SYS_unshare SYS_setns SYS_kcmp SYS_pidfd_open SYS_pidfd_getfd
        SYS_pidfd_send_signal SYS_get_robust_list SYS_get_thread_area SYS_restart_syscall
        SYS_sched_get_priority_max SYS_sched_get_priority_min SYS_clock_getres SYS_add_key SYS_request_key
        SYS_keyctl SYS_landlock_create_ruleset SYS_landlock_add_rule SYS_landlock_restrict_self
        // The machine
        SYS_uname SYS_sysinfo SYS_syslog SYS_sethostname SYS_setdomainname SYS_adjtimex SYS_clock_adjtime
        SYS_clock_settime SYS_settimeofday SYS_acct SYS_reboot SYS_vhangup SYS_mount SYS_umount2
        SYS_pivot_root SYS_open_tree SYS_move_mount SYS_fsopen SYS_fsconfig SYS_fsmount SYS_fspick
        SYS_mount_setattr SYS_swapon SYS_swapoff SYS_quotactl SYS_quotactl_fd SYS_iopl SYS_ioperm
        SYS_init_module SYS_finit_module SYS_delete_module SYS_kexec_load SYS_kexec_file_load SYS_bpf
        SYS_perf_event_open
    }
}
