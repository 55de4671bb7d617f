//! Lists the atomic operations that a program asks for, from its code alone.

use c11trace_format::{Module, Pc, Trace};
use rustc_hash::FxHashMap;

use super::hooks::{Hook, is_own, is_through_atomics};
use super::resolver::{self, Resolver};
use super::{AtomicSite, Symbolizer, standard};

/// How many functions that were not inlined may lie between the program's own code and a hook.
const MOST_CALLS: usize = 10;

impl Symbolizer {
    /// Those with a line in the modules of a trace, whether or not they ran. One may be given several times.
    pub fn atomic_sites(&mut self, trace: &Trace<'_>) -> Vec<AtomicSite> {
        let modules = trace
            .modules
            .iter()
            .filter(|it| !standard::is_standard_module(&resolver::file_name(it)));
        modules.flat_map(|module| self.sites_in(module, trace).unwrap_or_default()).collect()
    }

    fn sites_in(&mut self, module: &Module, trace: &Trace<'_>) -> Option<Vec<AtomicSite>> {
        let pc = |offset: u64| Pc(offset.wrapping_add(module.bias));
        let hooks = self.binary(module).ok()?.hooks().iter().filter(|it| it.1.has_order());
        let mut open: Vec<(Vec<Pc>, Hook)> =
            hooks.map(|&(offset, hook)| (vec![pc(offset)], hook)).collect();
        let (mut sites, mut passed) = (Vec::new(), FxHashMap::default());
        for _ in 0..MOST_CALLS {
            // The functions that only pass an operation on, each with one way from there to a hook.
            let (mut ways, known) = (Vec::new(), passed.len());
            for (pcs, hook) in std::mem::take(&mut open) {
                let mut resolver = Resolver::new(trace, self);
                let (stack, caller) = (resolver.atomic_stack(&pcs), resolver.call_site(&pcs));
                if caller.as_ref().is_some_and(|frame| frame.line > 0) && is_own(&stack) {
                    sites.push(AtomicSite { depth: pcs.len(), stack, hook: Some(hook) });
                } else if caller.is_none() && is_through_atomics(&stack) {
                    let offset = pcs[pcs.len() - 1].0.wrapping_sub(module.bias);
                    let (function, next) =
                        (self.binary(module).ok()?.function(offset - 1), passed.len());
                    if function
                        .is_some_and(|it| *passed.entry(it.to_owned()).or_insert(next) == next)
                    {
                        ways.push((pcs, hook));
                    }
                }
            }
            if ways.is_empty() {
                break;
            }
            let calls =
                self.binary(module).ok()?.calls(|name| passed.get(name)?.checked_sub(known));
            open.extend(
                calls
                    .into_iter()
                    .map(|(offset, way)| ([&ways[way].0[..], &[pc(offset)]].concat(), ways[way].1)),
            );
        }
        Some(sites)
    }
}
