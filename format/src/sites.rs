//! The encoder's table of sites. It is looked up for every event, where a general hash map cost twice the
//! instructions: this one's index is kept sparse, so that the first probe nearly always hits.

use crate::wire::Site;

const FIRST_BITS: u32 = 9;
/// Site 0 is never looked for here, so in the index it stands for none.
const VACANT: u16 = 0;

#[derive(Clone, Copy)]
pub(crate) struct KnownSite {
    pub site: Site,
    /// Those of its latest event.
    pub subject: u64,
    pub value: u64,
}

pub(crate) struct SiteTable {
    /// By number. The first is the change of thread.
    pub sites: Vec<KnownSite>,
    /// Their numbers, by a hash.
    index: Vec<u16>,
    shift: u32,
}

impl Default for SiteTable {
    fn default() -> Self {
        let switch = KnownSite { site: Site::SWITCH, subject: 0, value: 0 };
        Self { sites: vec![switch], index: vec![VACANT; 1 << FIRST_BITS], shift: 64 - FIRST_BITS }
    }
}

/// Finds the sites that are at the first probe, with all that it needs in registers.
pub(crate) struct Guesser<'a> {
    sites: &'a mut [KnownSite],
    index: &'a [u16],
    shift: u32,
}

#[inline(always)]
fn home(site: Site, shift: u32) -> usize {
    (site.0.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> shift) as usize
}

impl Guesser<'_> {
    #[inline(always)]
    pub fn guess(&mut self, site: Site) -> Option<(u16, &mut KnownSite)> {
        let number = *self.index.get(home(site, self.shift))?;
        Some((number, self.sites.get_mut(usize::from(number)).filter(|known| known.site == site)?))
    }
}

impl SiteTable {
    #[inline(always)]
    pub fn guesser(&mut self) -> Guesser<'_> {
        Guesser { sites: &mut self.sites, index: &self.index, shift: self.shift }
    }

    /// Sees that the site has a number, and gives it. It is then the first that is probed at its place.
    #[inline(never)]
    pub fn find_or_add(&mut self, site: Site) -> u16 {
        if 8 * self.sites.len() >= self.index.len() {
            (self.index, self.shift) = (vec![VACANT; 4 * self.index.len()], self.shift - 2);
            for number in 1..self.sites.len() {
                let at = self.probe(self.sites[number].site);
                self.index[at] = number as u16;
            }
        }
        if site == Site::SWITCH {
            return 0;
        }
        let at = self.probe(site);
        if self.index[at] == VACANT {
            self.index[at] = self.sites.len() as u16;
            self.sites.push(KnownSite { site, subject: 0, value: 0 });
        }
        let first = home(site, self.shift);
        self.index.swap(first, at);
        self.index[first]
    }

    /// The place of the index that has the site, or else the vacant one where it belongs.
    fn probe(&self, site: Site) -> usize {
        let mut at = home(site, self.shift);
        while self.index[at] != VACANT && self.sites[usize::from(self.index[at])].site != site {
            at = (at + 1) & (self.index.len() - 1);
        }
        at
    }

    pub fn clear(&mut self) {
        self.sites.truncate(1);
        self.sites[0].subject = 0;
        self.index.fill(VACANT);
    }
}
