//! Two switches, to a fiber and back, each with its write of the thread pointer.

use criterion::Criterion;

use crate::fiber::{Suspended, prepare, thread_pointer};

/// The benchmark's own context and the fiber's, while each is suspended.
static mut SIDES: Option<[Suspended; 2]> = None;

fn switch_from(side: usize) {
    // SAFETY: one kernel thread uses the state, the other side is suspended, and no reference to the
    // state is used after the switch.
    unsafe {
        let state = &raw mut SIDES;
        let sides = (*state).as_mut().expect("it was set up");
        sides[1 - side].resume(&raw mut sides[side]);
    }
}

extern "C-unwind" fn bounce() -> ! {
    loop {
        switch_from(1);
    }
}

pub fn there_and_back(criterion: &mut Criterion) {
    let stack = vec![0u8; 64 << 10].leak().as_mut_ptr_range().end.expose_provenance() as u64;
    let sides = [Suspended::place_for_running(), Suspended::new(stack, thread_pointer(), bounce)];
    // SAFETY: no fiber is running.
    unsafe { SIDES = Some(sides) };
    criterion.bench_function("two switches by arch_prctl", |it| it.iter(|| switch_from(0)));
    prepare();
    criterion.bench_function("two switches", |it| it.iter(|| switch_from(0)));
}
