//! What the C library keeps for the whole process, and does not guard from several threads.

/// The states are words from this address, which is beyond any process's memory.
const START: u64 = 0xFE00_0000_0000;

macro_rules! states {
    ($($name:ident $what:literal $cure:literal;)*) => {
        /// One such state. A function that uses it reads or writes a byte at its [address](Self::address).
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum HiddenState {
            $(#[doc = $what] $name,)*
        }

        const ALL: &[(HiddenState, &str, &str)] = &[$((HiddenState::$name, $what, $cure)),*];
    };
}

// A new one goes last, as traces have their places in this list.
states! {
    Environment "the environment" "change the environment before other threads start, or hold one mutex around each use of it";
    Tokens "strtok's position" "use strtok_r, which keeps the position in a variable of the caller's";
    Generator48 "the generator of drand48 and its kin" "use erand48 or drand48_r, with a state for each thread";
    Users "the user entry of getpwnam and its kin" "use getpwnam_r, getpwuid_r or getpwent_r";
    Groups "the group entry of getgrnam and its kin" "use getgrnam_r, getgrgid_r or getgrent_r";
    Hosts "the host entry of gethostbyname and its kin" "use getaddrinfo or getnameinfo";
    Services "the service entry of getservbyname and its kin" "use getaddrinfo or getservbyname_r";
    Protocols "the protocol entry of getprotobyname and its kin" "use getprotobyname_r or getprotobynumber_r";
    Options "getopt's position" "parse the options in one thread";
    HashTable "hsearch's table" "use hsearch_r, with a table for each thread";
    Locale "the global locale" "call setlocale before other threads start, or use uselocale";
    Conventions "localeconv's result" "use nl_langinfo, or hold one mutex around the call and the use of its result";
    Digits "the digits of ecvt and fcvt" "use snprintf";
    Terminal "the name that ttyname, ptsname or getlogin gives" "use ttyname_r, ptsname_r or getlogin_r";
}

impl HiddenState {
    /// The address that stands for it.
    pub fn address(self) -> u64 {
        START + 8 * self as u64
    }

    /// The one that an address stands for, if it does.
    pub fn at(address: u64) -> Option<Self> {
        Some(ALL.get(usize::try_from(address.checked_sub(START)? / 8).ok()?)?.0)
    }

    /// What a report calls it.
    pub fn name(self) -> &'static str {
        ALL[self as usize].1
    }

    /// What to do about a race on it.
    pub fn cure(self) -> &'static str {
        ALL[self as usize].2
    }
}
