//! Format version 1 and protocol 1, as far as they differ from the present ones.
//!
//! Version 2 only adds: kinds and details of events, variants at the end of a choice, and fields at
//! the end of these tables and of a plan. The types that they hold must therefore keep their fields.

use bincode::Decode;

use crate::event::Pc;
use crate::notes::{CodeNote, SourceNote, VariableNote};
use crate::options::{self, Model, Pair};
use crate::tables::{Change, Choice, Counts, Fidelity, Outcome, ThreadState};

/// Defines a table with the fields that it had, and gives the others their defaults.
macro_rules! tables {
    ($($name:ident { $($field:ident: $type:ty,)* })*) => {$(
        #[derive(Decode)]
        pub struct $name {
            $($field: $type,)*
        }

        impl From<$name> for crate::$name {
            fn from(old: $name) -> Self {
                Self { $($field: old.$field,)* ..Self::default() }
            }
        }
    )*};
}

tables! {
    Header {
        model: Model,
        seed: u64,
        options: String,
        command: Vec<Vec<u8>>,
        changes: Vec<Change>,
    }
    Notes {
        stdout: Vec<u8>,
        stderr: Vec<u8>,
        code: Vec<(Pc, Vec<CodeNote>)>,
        variables: Vec<VariableNote>,
        sources: Vec<SourceNote>,
    }
    Ending {
        outcome: Outcome,
        threads: Vec<ThreadState>,
        counts: Counts,
        script: Option<Vec<Choice>>,
        fidelity: Fidelity,
    }
}

const KEYS: &str = "seed trace model strategy reads spurious volatile heap cpus prune window length \
                    max_steps timeout max_trace";
const STRATEGIES: &str = "portfolio random pct pctwm pos burst stall lockstep";

/// The options without the keys and strategies that a runtime of protocol 1 would refuse.
pub fn options(text: &str) -> String {
    let has = |list: &str, word: &str| list.split(' ').any(|known| known == word);
    let is_known = |Pair { key, value, .. }: &&Pair<'_>| {
        has(KEYS, key) && (*key != "strategy" || has(STRATEGIES, value))
    };
    let pairs = options::pairs(text).unwrap_or_default();
    let known = pairs.iter().filter(is_known).map(|pair| &text[pair.place.clone()]);
    known.collect::<Vec<_>>().join(" ")
}
