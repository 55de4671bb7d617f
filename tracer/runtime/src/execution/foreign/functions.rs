//! The functions of the C and C++ libraries that an exhaustive search can vouch for. A thread that calls any
//! other makes it no proof, as threads might tell the order of their calls.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::platform::arch::imports;
use crate::platform::image::Image;
use crate::platform::{accounting, loader};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// All that it does is modelled, or is seen as accesses, or is nothing but to give a result or to print.
    Seen,
    /// It may change its caller's objects unseen, and nothing that threads share.
    Private,
    /// It tells a thread which it is.
    Identity,
    Unknown,
}

/// A name that ends in `*` stands for all that start so. The first list that has a name decides.
const LISTS: [(Effect, &str); 5] = [
    // The C++ library shares no state between objects, but for these.
    (
        Effect::Unknown,
        "_ZNSt10filesystem* _ZNKSt10filesystem* _ZNSt3__14__fs* _ZNSt6locale6global* _ZNSt3__16locale6global* \
         _ZSt13set_terminate* _ZSt15set_new_handler* _ZNSt3pmr20set_default* _ZNSt3__13pmr20set_default* \
         _ZNSt3pmr26synchronized* _ZNSt8ios_base6xalloc* _ZNSt3__18ios_base6xalloc* _ZNSt8ios_base15sync* \
         _ZNSt13random_device* _ZNSt3__113random_device* _ZN9__gnu_cxx17__pool* _ZN9__gnu_cxx6__pool* \
         _ZNSt3__123__cxx_atomic_notify* _ZNSt3__120__libcpp_atomic_wait* _ZNSt3__123__libcpp_atomic_monitor* \
         lgamma lgammaf lgammal gamma gammaf gammal sem_open sem_close sem_unlink",
    ),
    (Effect::Identity, "pthread_self thrd_current gettid pthread_getattr_np pthread_getcpuclockid"),
    (
        Effect::Seen,
        "pthread_mutex* pthread_spin* pthread_rwlock* pthread_cond* pthread_barrier* pthread_once pthread_create \
         pthread_join pthread_exit pthread_equal pthread_getspecific pthread_testcancel sem_* mtx_* cnd_* thrd_* \
         call_once tss_get flockfile ftrylockfile funlockfile syscall write writev exit _exit _Exit quick_exit abort \
         __assert_fail __stack_chk_fail __libc_start_main __tsan* __c11trace* __sanitizer* Annotate* WTFAnnotate* \
         __atomic* atomic_* __cxa_guard* __cxa_pure_virtual __once_proxy __dynamic_cast __gxx_personality* \
         __gcc_personality* __errno_location __tls_get_addr __ctype_* __fentry__ mcount dlsym getauxval sysconf \
         get_nprocs* getpagesize getpid getuid geteuid getgid getegid getenv secure_getenv sched_getaffinity \
         sched_yield sleep usleep nanosleep clock_nanosleep clock_gettime clock_getres gettimeofday time timespec_get \
         setjmp _setjmp __sigsetjmp longjmp _longjmp siglongjmp __longjmp_chk malloc_usable_size \
         getrandom getentropy arc4random* \
         printf vprintf fprintf vfprintf puts putchar fputs fputc putc fwrite fflush perror __printf_chk __fprintf_chk \
         sprintf vsprintf snprintf vsnprintf sscanf vsscanf __isoc99_sscanf __isoc23_sscanf __isoc23_strto* \
         mem* __wrap_* bcmp bcopy bzero explicit_bzero stpcpy stpncpy strlen strnlen strcpy strncpy strcat strncat \
         strcmp strncmp strcasecmp strncasecmp strchr strchrnul strrchr strpbrk strspn strcspn strstr strcasestr \
         strtok strtok_r strsep strtol strtoll strtoul strtoull strtof strtod strtold strtoimax strtoumax strerror_r \
         __xpg_strerror_r wcslen wcscmp wmem* atoi atol atoll atof abs labs llabs div ldiv lldiv ffs ffsl ffsll \
         isalnum isalpha isdigit islower isprint ispunct isspace isupper isxdigit tolower toupper bsearch \
         rand_r erand48 nrand48 jrand48 drand48 lrand48 mrand48 frexp* modf* ldexp* scalbn* \
         sin* cos* tan* asin* acos* atan* exp exp2* expf expl expm1* log log2* log10* log1p* logf logl pow powf powl \
         sqrt* cbrt* hypot* fmod* remainder* floor* ceil* round* lround* llround* trunc truncf truncl rint* lrint* \
         llrint* nearbyint* nextafter* fabs* fmin* fmax* fma fmaf fmal erf* tgamma* copysign* __popcount* __div* __udiv* \
         __mod* __umod* __mul* _ZNK* _ZSt11_Hash_bytes* _ZSt18_Rb_tree_increment* _ZSt18_Rb_tree_decrement* \
         _ZNSt18condition_variable* _ZNSt3__118condition_variable* _ZNSt3__15mutex* _ZNSt3__115recursive_mutex* \
         _ZNSt3__119__shared_mutex* _ZNSt28__atomic_futex* _ZNSt6chrono* _ZNSt3__16chrono* _ZNSt11this_thread* \
         _ZNSt3__111this_thread* _ZNSt10_Sp_locker* _ZNSt6thread20hardware* _ZSt9terminatev",
    ),
    (
        Effect::Private,
        "_Z* __cxa_* _Unwind_* pthread_detach pthread_attr* pthread_key* pthread_setspecific tss_* \
         pthread_setname_np pthread_setcancelstate __pthread_* sigaltstack sigemptyset sigfillset sigaddset \
         sigdelset sigismember pthread_sigmask mmap* munmap mprotect madvise dl_iterate_phdr _dl_find_object \
         strdup strndup asprintf vasprintf qsort qsort_r __mem* __str* __stp* __sprintf_chk __snprintf_chk \
         __vsprintf_chk __vsnprintf_chk __vfprintf_chk gmtime_r localtime_r mktime timegm strftime strerror fe*",
    ),
    (Effect::Seen, "malloc calloc realloc* free posix_memalign aligned_alloc memalign"),
];

const fn has(list: &[u8], name: &[u8]) -> bool {
    // How much of the name the present word has matched, while it does.
    let (mut at, mut matched) = (0, Some(0));
    while at <= list.len() {
        matched = match (if at < list.len() { list[at] } else { b' ' }, matched) {
            (b'*', Some(_)) => return true,
            (b' ', Some(length)) if length == name.len() => return true,
            (b' ', _) => Some(0),
            (byte, Some(length)) if length < name.len() && name[length] == byte => Some(length + 1),
            _ => None,
        };
        at += 1;
    }
    false
}

pub const fn effect_of(name: &[u8]) -> Effect {
    let mut at = 0;
    while at < LISTS.len() {
        if has(LISTS[at].1.as_bytes(), name) {
            return LISTS[at].0;
        }
        at += 1;
    }
    Effect::Unknown
}

/// For each effect, a function with it that has been called since the last look.
static CALLED: [AtomicU64; 4] = [const { AtomicU64::new(0) }; _];
/// The loader's count of loads as of the last [`watch`], and whether it could watch everything.
static WATCHED: AtomicU64 = AtomicU64::new(0);
const OVERFLOWED: u64 = u64::MAX;

/// Has instrumented modules leave word of their calls to the functions that the runtime does not replace.
/// Says whether that covers them all.
pub fn watch() -> bool {
    let loads = loader::loads();
    if ![loads, OVERFLOWED].contains(&WATCHED.load(Relaxed)) {
        // A reset would undo only half of this.
        accounting::give_up();
        WATCHED.store(loads, Relaxed);
        let images = Image::all();
        let standard = Vec::from_iter(
            images.iter().filter(|it| it.is_standard_library()).flat_map(Image::code),
        );
        for image in images.iter().filter(|it| it.is_instrumented()) {
            image.rebind(|name, function| match effect_of(name.to_bytes()) {
                _ if !standard.iter().any(|code| code.contains(&function)) => None,
                Effect::Seen => None,
                effect => imports::watched(function, &CALLED[effect as usize]).or_else(|| {
                    WATCHED.store(OVERFLOWED, Relaxed);
                    None
                }),
            });
        }
    }
    WATCHED.load(Relaxed) != OVERFLOWED
}

pub fn are_watched() -> bool {
    WATCHED.load(Relaxed) != 0
}

/// The functions that have been called since this last was, one for each effect.
pub fn take_calls() -> impl Iterator<Item = (Effect, u64)> {
    let called = |effect| (effect, CALLED[effect as usize].load(Relaxed));
    let calls = [Effect::Private, Effect::Identity, Effect::Unknown].map(called);
    calls.into_iter().filter(|it| it.1 != 0).inspect(|it| CALLED[it.0 as usize].store(0, Relaxed))
}
