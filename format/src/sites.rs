//! The encoder's table of sites. It is looked up for every event, where a general hash map cost
//! twice the instructions: this one is kept sparse, so that the first probe nearly always hits.

use crate::wire::Site;

/// No kind of event is 0xFF.
const VACANT: KnownSite = KnownSite { site: Site(u64::MAX), subject: 0, value: 0, number: 0 };
const FIRST_BITS: u32 = 7;

#[derive(Clone, Copy)]
pub(crate) struct KnownSite {
    site: Site,
    /// Those of its latest event.
    pub subject: u64,
    pub value: u64,
    /// From 1.
    pub number: u16,
}

pub(crate) struct SiteTable {
    slots: Vec<KnownSite>,
    shift: u32,
    /// The slots that are in use, by their sites' numbers.
    used: Vec<u32>,
}

impl Default for SiteTable {
    fn default() -> Self {
        Self { slots: vec![VACANT; 1 << FIRST_BITS], shift: 64 - FIRST_BITS, used: Vec::new() }
    }
}

impl SiteTable {
    #[inline(always)]
    fn home(&self, site: Site) -> usize {
        (site.0.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> self.shift) as usize
    }

    /// The site's slot, if the first probe finds it.
    #[inline(always)]
    pub fn guess(&self, site: Site) -> Option<usize> {
        Some(self.home(site)).filter(|&at| self.slots.get(at).is_some_and(|it| it.site == site))
    }

    /// The slot that has the site, or else the vacant one where it belongs.
    #[inline(always)]
    fn probe(&self, site: Site) -> usize {
        let mut at = self.home(site);
        while ![site, VACANT.site].contains(&self.slots[at].site) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    #[inline(always)]
    pub fn at(&mut self, at: usize) -> &mut KnownSite {
        &mut self.slots[at]
    }

    /// Gives the site's slot. A new site gets the next number.
    #[inline(always)]
    pub fn find_or_add(&mut self, site: Site) -> usize {
        let at = self.probe(site);
        if self.slots[at].site == site { at } else { self.add(site) }
    }

    #[cold]
    fn add(&mut self, site: Site) -> usize {
        if 8 * self.used.len() >= self.slots.len() {
            let wider = vec![VACANT; 2 * self.slots.len()];
            let narrower = std::mem::replace(&mut self.slots, wider);
            self.shift -= 1;
            for at in std::mem::take(&mut self.used) {
                self.place(narrower[at as usize]);
            }
        }
        self.place(KnownSite { site, number: self.used.len() as u16 + 1, ..VACANT })
    }

    fn place(&mut self, known: KnownSite) -> usize {
        let at = self.probe(known.site);
        self.slots[at] = known;
        self.used.push(at as u32);
        at
    }

    pub fn count(&self) -> u32 {
        self.used.len() as u32
    }

    pub fn in_order(&self) -> Vec<Site> {
        self.used.iter().map(|&at| self.slots[at as usize].site).collect()
    }

    pub fn clear(&mut self) {
        self.used.drain(..).for_each(|at| self.slots[at as usize] = VACANT);
    }
}
