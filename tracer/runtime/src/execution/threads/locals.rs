//! Keys of thread-specific data, and each thread's values and destructors.

pub type Destructor = extern "C-unwind" fn(u64);

#[derive(Clone, Copy, Default)]
pub struct Key {
    /// Odd while it is in use. A value counts only if it was set in this generation.
    pub generation: u32,
    pub destructor: Option<Destructor>,
}

#[derive(Default)]
pub struct Keys(Vec<Key>);

impl Keys {
    pub fn create(&mut self, destructor: Option<Destructor>) -> Option<u32> {
        const PTHREAD_KEYS_MAX: usize = 1024;
        let free = self.0.iter().position(|key| key.generation % 2 == 0).unwrap_or(self.0.len());
        (free < PTHREAD_KEYS_MAX).then(|| {
            self.0.resize(self.0.len().max(free + 1), Key::default());
            self.0[free] = Key { generation: self.0[free].generation + 1, destructor };
            free as u32
        })
    }

    pub fn delete(&mut self, key: u32) -> Option<()> {
        let generation = self.live(key)?.generation.wrapping_add(1);
        self.0[key as usize] = Key { generation, destructor: None };
        Some(())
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
