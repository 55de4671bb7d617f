//! The encoder's table of sites. It is looked up for every event, where a general hash map cost
//! twice the instructions: this one is kept sparse, so that the first probe nearly always hits.

/// No site has this key, as no kind of event is 0xFF.
const VACANT: KnownSite = KnownSite { key: u64::MAX, last: 0, number: 0 };
const FIRST_BITS: u32 = 8;

#[derive(Clone, Copy)]
pub(crate) struct KnownSite {
    key: u64,
    /// Its latest address or value.
    pub last: u64,
    pub number: u32,
}

pub(crate) struct SiteTable {
    slots: Vec<KnownSite>,
    shift: u32,
    count: u32,
}

impl Default for SiteTable {
    fn default() -> Self {
        Self { slots: vec![VACANT; 1 << FIRST_BITS], shift: 64 - FIRST_BITS, count: 0 }
    }
}

impl SiteTable {
    #[inline(always)]
    fn home(&self, key: u64) -> usize {
        (key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> self.shift) as usize
    }

    /// The site, if the first probe finds it.
    #[inline(always)]
    pub fn guess(&mut self, key: u64) -> Option<&mut KnownSite> {
        let at = self.home(key);
        self.slots.get_mut(at).filter(|site| site.key == key)
    }

    /// The slot that has `key`, or else the vacant one where it belongs.
    #[inline(always)]
    fn probe(&self, key: u64) -> Result<usize, usize> {
        let mut at = self.home(key);
        loop {
            match self.slots[at].key {
                found if found == key => return Ok(at),
                found if found == VACANT.key => return Err(at),
                _ => at = (at + 1) & (self.slots.len() - 1),
            }
        }
    }

    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<usize> {
        self.probe(key).ok()
    }

    #[inline(always)]
    pub fn at(&mut self, at: usize) -> &mut KnownSite {
        &mut self.slots[at]
    }

    /// Gives a new key the next number.
    pub fn add(&mut self, key: u64) -> &mut KnownSite {
        if 8 * self.count as usize >= self.slots.len() {
            let wider = vec![VACANT; 2 * self.slots.len()];
            self.shift -= 1;
            for site in std::mem::replace(&mut self.slots, wider) {
                if site.key != VACANT.key {
                    self.place(site);
                }
            }
        }
        self.count += 1;
        self.place(KnownSite { key, last: 0, number: self.count - 1 })
    }

    fn place(&mut self, site: KnownSite) -> &mut KnownSite {
        let (Ok(at) | Err(at)) = self.probe(site.key);
        self.slots[at] = site;
        &mut self.slots[at]
    }

    pub fn clear(&mut self) {
        self.slots.fill(VACANT);
        self.count = 0;
    }
}
