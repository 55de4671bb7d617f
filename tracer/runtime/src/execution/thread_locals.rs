//! Keys of thread-specific data, and each thread's values and destructors.

pub type Destructor = extern "C-unwind" fn(u64);

#[derive(Clone, Copy, Default)]
pub struct Key {
    /// Odd while it is in use. A value counts only if it was set in this generation.
    pub generation: u32,
    pub destructor: Option<Destructor>,
}

#[derive(Default)]
pub struct Keys(pub Vec<Key>);

impl Keys {
    pub fn live(&self, key: u32) -> Option<Key> {
        self.0.get(key as usize).copied().filter(|key| key.generation % 2 == 1)
    }
}

#[derive(Default)]
pub struct ThreadLocals {
    /// By key, with the generation in which each was set.
    pub values: Vec<(u32, u64)>,
    /// Whether the C library has destructors of `thread_local` objects to run for it.
    pub has_objects: bool,
}
