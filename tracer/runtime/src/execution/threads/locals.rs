//! Keys of thread-specific data, and each thread's values and destructors.

pub type Destructor = extern "C-unwind" fn(u64);

#[derive(Clone, Copy, Default)]
pub struct Key {
    /// Odd while it is in use. A value counts only if it was set in this generation.
    pub generation: u32,
    pub destructor: Option<Destructor>,
    pub was_set: bool,
}

#[derive(Default)]
pub struct Keys(Vec<Key>);

impl Keys {
    /// Under a search, which gives the thread's `name`, the number must not depend on what other threads do.
    pub fn create(&mut self, destructor: Option<Destructor>, name: Option<usize>) -> Option<u32> {
        const PTHREAD_KEYS_MAX: usize = 1024;
        const NAMES: usize = 16;
        let generation = |at: usize| self.0.get(at).map_or(0, |key| key.generation);
        let mut own = name.into_iter().flat_map(|it| (it % NAMES..PTHREAD_KEYS_MAX).step_by(NAMES));
        let free = own
            .find(|&at| generation(at) == 0)
            .or_else(|| (0..PTHREAD_KEYS_MAX).find(|&at| generation(at) % 2 == 0))?;
        let key = Key { generation: generation(free) + 1, destructor, was_set: false };
        self.0.resize(self.0.len().max(free + 1), Key::default());
        self.0[free] = key;
        Some(free as u32)
    }

    pub fn delete(&mut self, key: u32) -> Option<Key> {
        let old = self.live(key)?;
        self.0[key as usize] = Key { generation: old.generation.wrapping_add(1), ..Key::default() };
        Some(old)
    }

    /// Gives the generation in which a value is set.
    pub fn set(&mut self, key: u32) -> Option<u32> {
        let generation = self.live(key)?.generation;
        self.0[key as usize].was_set = true;
        Some(generation)
    }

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
