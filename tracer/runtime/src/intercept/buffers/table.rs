//! The functions whose accesses are seen, each with the results that mean success and its effects.
//!
//! `printf / vprintf` pairs a variadic function with the one that takes a `va_list`. Every name needs
//! a case in `fixtures/sanitizer/alone/buffers.c` and a mention in `docs/reference/library-accesses.md`.
//! `memcpy` and the most used functions of `string.h` are in `hooks/string.rs`, and those that can
//! block are in this folder's neighbours.

use std::ffi::c_int;
use std::sync::atomic::AtomicBool;

use c11trace_format::HiddenState::{self, *};
use libc::{time_t, tm};

use super::Effect::{self, *};
use super::extent::*;
use super::{RESULT, Row, Success, observe};
use crate::execution::foreign::functions::effect_of;
use crate::execution::threads::lifecycle::LibraryLock;
use crate::intercept::streams::FILENO;
use crate::platform::arch::forward::Forwarded;
use crate::platform::export::c_name;

macro_rules! function {
    ($name:ident / $twin:ident, $success:ident, $effects:tt) => {
        function!($name, $success, $effects, Some(&$twin::FUNCTION));
        function!($twin, $success, $effects, None);
    };
    ($name:ident, $success:ident, $effects:tt) => {
        function!($name, $success, $effects, None);
    };
    ($name:ident, $success:ident, $effects:tt, $twin:expr) => {
        mod $name {
            use super::*;

            pub static FUNCTION: Forwarded<Row> = Forwarded::new(
                c_name(concat!(stringify!($name), "\0")),
                observe,
                Row {
                    success: Success::$success,
                    effects: &$effects,
                    twin: $twin,
                    in_search: effect_of(stringify!($name).as_bytes()),
                    is_standard: AtomicBool::new(false),
                },
            );
            forward!(stringify!($name) => FUNCTION);
        }
    };
}

macro_rules! table {
    ($($($name:ident $(/ $twin:ident)?)+ -> $success:ident $effects:tt;)*) => {
        $($(function!($name $(/ $twin)?, $success, $effects);)+)*
        pub static ALL: &[&Forwarded<Row>] = &[$($(&$name::FUNCTION, $(&$twin::FUNCTION,)?)+)*];
    };
}

const fn string(at: usize) -> Effect {
    Reads(at, text::<u8>)
}

const fn wide_string(at: usize) -> Effect {
    Reads(at, text::<Wide>)
}

/// A name that the kernel reads, and so may be a bad pointer.
const fn path(at: usize) -> Effect {
    Seeks(at, file_name)
}

const fn prints(format: usize) -> Effect {
    Prints { format, wide: false }
}

const fn prints_wide(format: usize) -> Effect {
    Prints { format, wide: true }
}

const fn input<T>(at: usize) -> Effect {
    Reads(at, one::<T>)
}

const fn output<T>(at: usize) -> Effect {
    Writes(at, one::<T>)
}

const fn changes<T>(at: usize) -> Effect {
    Changes(at, one::<T>)
}

const fn new_string(at: usize) -> Effect {
    Writes(at, text::<u8>)
}

const fn alters(state: HiddenState) -> Effect {
    Alters(state, None)
}

/// A conversion of times looks up `TZ`, under a lock.
const TIME_ZONE: Effect = Locks(LibraryLock::TimeZone);
const TZ: Effect = Consults(Environment);

/// The fields of a `tm` that ISO C has, which are all that a caller need set.
type Date = [c_int; 9];
/// The C library uses only the kernel's 64 signals of a `sigset_t`.
type Signals = u64;
type Pointer = usize;

table! {
    // stdio.h
    printf / vprintf -> Always [prints(0)];
    fprintf / vfprintf -> Always [Stream(0), prints(1)];
    dprintf / vdprintf -> Always [Uses(0), prints(1)];
    sprintf / vsprintf -> NotNegative [Writes(0, printed_whole), prints(1)];
    snprintf / vsnprintf -> NotNegative [Writes(0, printed::<u8, 1>), prints(2)];
    asprintf / vasprintf -> NotNegative [output::<Pointer>(0), Writes(0, text_behind), prints(1)];
    scanf / vscanf __isoc99_scanf / __isoc99_vscanf __isoc23_scanf / __isoc23_vscanf -> NotNegative [Scans(0)];
    fscanf / vfscanf __isoc99_fscanf / __isoc99_vfscanf __isoc23_fscanf / __isoc23_vfscanf -> NotNegative [Stream(0), Scans(1)];
    sscanf / vsscanf __isoc99_sscanf / __isoc99_vsscanf __isoc23_sscanf / __isoc23_vsscanf -> NotNegative [string(0), Scans(1)];
    puts perror -> Always [string(0)];
    fputs fputs_unlocked -> Always [string(0), Stream(1)];
    fwrite fwrite_unlocked -> Always [Reads(0, product::<1, 2>), Stream(3)];
    fread fread_unlocked -> Always [Writes(0, product::<1, RESULT>), Stream(3)];
    fgets fgets_unlocked -> NotNull [new_string(0), Stream(2)];
    getline -> NotNegative [output::<Pointer>(0), Writes(0, line), Stream(2)];
    getdelim __getdelim -> NotNegative [output::<Pointer>(0), Writes(0, line), Stream(3)];
    fputc putc ungetc -> Always [Stream(1)];
    fgetc getc fflush fseek fseeko ftell ftello rewind -> Always [Stream(0)];
    fopen fopen64 -> NotNull [path(0), string(1), OpensWithin(FILENO)];
    freopen freopen64 -> NotNull [path(0), string(1), Stream(2), OpensWithin(FILENO)];
    fclose -> Always [ClosesWithin(FILENO), changes::<u8>(0)];

    // string.h and strings.h
    strrchr -> Always [string(0)];
    strchrnul rawmemchr -> Always [Seeks(0, to_character::<u8>)];
    memrchr -> Always [Seeks(0, from_last)];
    strpbrk -> Always [Seeks(0, to_character::<u8>), string(1)];
    strspn strcspn -> Always [Seeks(0, past_result::<u8>), string(1)];
    strstr strcasestr -> Always [Seeks(0, to_substring::<u8>), string(1)];
    memmem -> Always [Seeks(0, to_bytes), Reads(2, count::<u8, 3>)];
    strcasecmp -> Always [Reads(0, alike::<u8>), Reads(1, alike::<u8>)];
    strncasecmp -> Always [Reads(0, alike_within::<u8>), Reads(1, alike_within::<u8>)];
    strcoll strverscmp -> Always [Reads(0, same::<u8>), Reads(1, same::<u8>)];
    strxfrm -> Always [Writes(0, printed::<u8, 2>), string(1)];
    strdup -> NotNull [string(0), new_string(RESULT)];
    strndup -> NotNull [Reads(0, text_within::<u8, 1>), new_string(RESULT)];
    stpncpy -> Always [Changes(0, count::<u8, 2>), Reads(1, text_within::<u8, 2>)];
    memccpy -> Always [Writes(0, copied), Seeks(1, copied)];
    bcopy -> Always [Reads(0, count::<u8, 2>), Changes(1, count::<u8, 2>)];
    strtok -> NotNull [alters(Tokens), Reads(0, token), Changes(0, token_cut), string(1), Seeks(RESULT, text::<u8>)];
    strtok_r -> Always [Reads(0, token), Changes(0, token_cut), string(1), changes::<Pointer>(2), Seeks(RESULT, text::<u8>)];
    strsep -> Always [Reads(0, field), Changes(0, field_cut), changes::<Pointer>(0), string(1)];
    strerror_r -> Always [Writes(1, text_if_returned)];
    __xpg_strerror_r -> Zero [new_string(1)];

    // stdlib.h, inttypes.h and math.h
    atoi atol atoll atof -> Always [Reads(0, number::<u8>)];
    strtol strtoll strtoul strtoull strtoimax strtoumax strtof strtod strtold
    __isoc23_strtol __isoc23_strtoll __isoc23_strtoul __isoc23_strtoull __isoc23_strtoimax __isoc23_strtoumax
        -> Always [Reads(0, number::<u8>), changes::<Pointer>(1)];
    qsort qsort_r -> Always [Changes(0, sorted)];
    rand_r -> Always [changes::<u32>(0)];
    random_r -> Always [changes::<[Pointer; 2]>(0), changes::<i32>(1)];
    drand48_r lrand48_r mrand48_r -> Always [changes::<[u16; 3]>(0), changes::<u64>(1)];
    erand48 nrand48 jrand48 -> Always [changes::<[u16; 3]>(0)];
    frexp frexpf -> Always [changes::<c_int>(0)];
    modf -> Always [changes::<f64>(0)];
    modff -> Always [changes::<f32>(0)];
    realpath -> NotNull [path(0), new_string(RESULT)];
    mkstemp mkstemp64 -> NotNegative [Changes(0, text::<u8>), Opens];
    mkdtemp -> Always [Changes(0, text::<u8>)];

    // wchar.h
    wprintf / vwprintf -> Always [prints_wide(0)];
    fwprintf / vfwprintf -> Always [Stream(0), prints_wide(1)];
    swprintf / vswprintf -> NotNegative [Writes(0, printed::<Wide, 1>), prints_wide(2)];
    fputws -> Always [wide_string(0), Stream(1)];
    fgetws -> NotNull [Writes(0, text::<Wide>), Stream(2)];
    wcslen wcsrchr -> Always [wide_string(0)];
    wcsnlen -> Always [Reads(0, text_within::<Wide, 1>)];
    wcscpy wcpcpy -> Always [Writes(0, text::<Wide>), wide_string(1)];
    wcsncpy -> Always [Changes(0, count::<Wide, 2>), Reads(1, text_within::<Wide, 2>)];
    wcscat -> Always [wide_string(0), Changes(0, appended::<Wide>), wide_string(1)];
    wcsncat -> Always [wide_string(0), Changes(0, appended_part::<Wide>), Reads(1, text_within::<Wide, 2>)];
    wcsdup -> NotNull [wide_string(0), Writes(RESULT, text::<Wide>)];
    wcscmp wcscoll -> Always [Reads(0, same::<Wide>), Reads(1, same::<Wide>)];
    wcsncmp -> Always [Reads(0, same_within::<Wide>), Reads(1, same_within::<Wide>)];
    wcscasecmp -> Always [Reads(0, alike::<Wide>), Reads(1, alike::<Wide>)];
    wcsncasecmp -> Always [Reads(0, alike_within::<Wide>), Reads(1, alike_within::<Wide>)];
    wcschr -> Always [Seeks(0, to_character::<Wide>)];
    wcspbrk -> Always [Seeks(0, to_character::<Wide>), wide_string(1)];
    wcsspn wcscspn -> Always [Seeks(0, past_result::<Wide>), wide_string(1)];
    wcsstr -> Always [Seeks(0, to_substring::<Wide>), wide_string(1)];
    wcstol wcstoul wcstod -> Always [Reads(0, number::<Wide>), changes::<Pointer>(1)];
    wmemcpy wmemmove -> Always [Changes(0, count::<Wide, 2>), Reads(1, count::<Wide, 2>)];
    wmemset -> Always [Changes(0, count::<Wide, 2>)];
    wmemcmp -> Always [Reads(0, same_elements::<Wide>), Reads(1, same_elements::<Wide>)];
    wmemchr -> Always [Seeks(0, to_element::<Wide>)];
    mbstowcs -> NotNegative [Writes(0, printed::<Wide, 2>), Reads(1, text_within::<u8, 2>)];
    wcstombs -> NotNegative [Writes(0, count::<u8, RESULT>), Seeks(1, converted_from)];
    mbrtowc -> NotNegative [output::<Wide>(0), Seeks(1, count::<u8, RESULT>), changes::<c_int>(3)];
    wcrtomb -> NotNegative [Writes(0, count::<u8, RESULT>), changes::<c_int>(2)];

    // time.h
    localtime -> NotNull [TIME_ZONE, TZ, input::<time_t>(0), output::<tm>(RESULT)];
    gmtime -> NotNull [TIME_ZONE, input::<time_t>(0), output::<tm>(RESULT)];
    localtime_r gmtime_r -> NotNull [TIME_ZONE, input::<time_t>(0), output::<tm>(1)];
    ctime ctime_r -> NotNull [TIME_ZONE, input::<time_t>(0), new_string(RESULT)];
    asctime asctime_r -> NotNull [input::<Date>(0), new_string(RESULT)];
    mktime -> Always [TIME_ZONE, TZ, changes::<tm>(0)];
    timegm -> Always [changes::<tm>(0)];
    tzset -> Always [TIME_ZONE, TZ];
    strftime -> NotNull [new_string(0), string(2), input::<Date>(3)];
    strptime -> NotNull [Seeks(0, parsed), string(1), output::<Date>(2)];
    clock_getres -> Zero [output::<libc::timespec>(1)];

    // Files and folders
    open open64 creat creat64 -> NotNegative [Cancels, path(0), Opens];
    openat openat64 -> NotNegative [Cancels, Uses(0), path(1), Opens];
    opendir -> NotNull [path(0), OpensWithin(0)];
    closedir -> Always [ClosesWithin(0)];
    dup -> NotNegative [Uses(0), Opens];
    dup2 dup3 -> Always [Uses(0), Uses(1)];
    lseek lseek64 ftruncate ftruncate64 -> Always [Uses(0)];
    fsync fdatasync -> Always [Cancels, Uses(0)];
    msync -> Always [Cancels];
    pread pread64 -> NotNegative [Cancels, Uses(0), Writes(1, count::<u8, RESULT>)];
    pwrite pwrite64 -> NotNegative [Cancels, Uses(0), Seeks(1, transferred)];
    preadv preadv64 preadv2 preadv64v2 -> NotNegative [Cancels, Uses(0), Pieces { list: 1, write: true }];
    pwritev pwritev64 pwritev2 pwritev64v2 -> NotNegative [Cancels, Uses(0), Pieces { list: 1, write: false }];
    access chdir chmod mkdir rmdir unlink remove -> Zero [path(0)];
    rename symlink -> Zero [path(0), path(1)];
    stat stat64 lstat lstat64 -> Zero [path(0), output::<libc::stat>(1)];
    fstat fstat64 -> Zero [Uses(0), output::<libc::stat>(1)];
    fstatat fstatat64 -> Zero [Uses(0), path(1), output::<libc::stat>(2)];
    statx -> Zero [Uses(0), path(1), output::<libc::statx>(4)];
    statfs statfs64 -> Zero [path(0), output::<libc::statfs>(1)];
    fstatfs fstatfs64 -> Zero [Uses(0), output::<libc::statfs>(1)];
    statvfs statvfs64 -> Zero [path(0), output::<libc::statvfs>(1)];
    fstatvfs fstatvfs64 -> Zero [Uses(0), output::<libc::statvfs>(1)];
    readlink -> NotNegative [path(0), Writes(1, count::<u8, RESULT>)];
    readlinkat -> NotNegative [Uses(0), path(1), Writes(2, count::<u8, RESULT>)];
    getcwd -> NotNull [new_string(RESULT)];

    // Sockets
    socket -> NotNegative [Opens];
    listen -> Always [Uses(0)];
    bind -> Zero [Uses(0), Seeks(1, short_count::<u8, 2>)];
    getsockname getpeername -> Zero [Uses(0), Answers(1)];
    getsockopt -> Zero [Uses(0), Answers(3)];
    setsockopt -> Zero [Uses(0), Seeks(3, short_count::<u8, 4>)];
    inet_ntop -> NotNull [Reads(1, host_address), new_string(2)];
    inet_pton -> Positive [string(1), Writes(2, host_address)];
    inet_aton -> Positive [string(0), output::<u32>(1)];
    getaddrinfo -> Zero [string(0), string(1), input::<[c_int; 4]>(2), output::<Pointer>(3)];
    getnameinfo -> Zero [Reads(0, short_count::<u8, 1>), Writes(2, text_if_room::<3>), Writes(4, text_if_room::<5>)];

    // The process and its machine
    getpwnam_r -> Zero [string(0), Writes(1, entry::<libc::passwd>), Writes(2, entry_name), output::<Pointer>(4)];
    getpwuid_r -> Zero [Writes(1, entry::<libc::passwd>), Writes(2, entry_name), output::<Pointer>(4)];
    getgrnam_r -> Zero [string(0), Writes(1, entry::<libc::group>), Writes(2, entry_name), output::<Pointer>(4)];
    getgrgid_r -> Zero [Writes(1, entry::<libc::group>), Writes(2, entry_name), output::<Pointer>(4)];
    gethostname -> Zero [Writes(0, text_within::<u8, 1>)];
    confstr -> NotNull [Writes(1, text_within::<u8, 2>)];
    uname -> Zero [output::<libc::utsname>(0)];
    sysinfo -> Zero [output::<libc::sysinfo>(0)];
    getrlimit getrlimit64 -> Zero [output::<libc::rlimit>(1)];
    sigemptyset sigfillset sigaddset sigdelset -> Always [changes::<Signals>(0)];
    sigismember -> Always [input::<Signals>(0)];
    syslog vsyslog openlog closelog -> Always [Locks(LibraryLock::SystemLog)];

    // What the library keeps for the whole process
    getenv secure_getenv -> Always [Consults(Environment), string(0)];
    setenv -> Always [Locks(LibraryLock::Environment), alters(Environment), string(0), string(1)];
    putenv unsetenv -> Always [Locks(LibraryLock::Environment), alters(Environment), string(0)];
    clearenv -> Always [Locks(LibraryLock::Environment), alters(Environment)];
    drand48 lrand48 mrand48 srand48 seed48 lcong48 -> Always [alters(Generator48)];
    getpwnam getpwuid getpwent -> Always [alters(Users)];
    getgrnam getgrgid getgrent -> Always [alters(Groups)];
    gethostbyname gethostbyname2 gethostbyaddr -> Always [alters(Hosts)];
    getservbyname getservbyport -> Always [alters(Services)];
    getprotobyname getprotobynumber -> Always [alters(Protocols)];
    getopt getopt_long getopt_long_only -> Always [alters(Options)];
    hcreate hdestroy -> Always [alters(HashTable)];
    hsearch -> Always [Alters(HashTable, Some(2))];
    setlocale -> Always [Alters(Locale, Some(1))];
    localeconv -> Always [Consults(Locale), alters(Conventions)];
    ecvt fcvt -> Always [alters(Digits)];
    ttyname ptsname getlogin -> Always [alters(Terminal)];
}
