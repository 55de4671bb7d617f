//! The warning about inline assembly that cannot take hooks.

use c11trace_instrument::assembly::unmodelled_warning;

use crate::ir::Instruction;

/// It is given at most once for a translation unit.
///
/// It bypasses clang's diagnostics, where `-Werror` would fail a build that works without us.
#[derive(Default)]
pub struct Warning {
    given: bool,
}

impl Warning {
    pub fn give(&mut self, assembly: Instruction) {
        if std::mem::replace(&mut self.given, true) {
            return;
        }
        let place = match assembly.line() {
            0 => assembly.function().value().name(),
            line => format!("{}:{line}", assembly.file()),
        };
        eprintln!("{}", unmodelled_warning(&place));
    }
}
