//! Slots of bytes, packed by size class with no holes.
//!
//! Freeing a slot moves the last slot of its class into the gap. A few long-lived entries can
//! therefore never pin pages that are otherwise empty, and memory follows the mix of sizes.

use std::collections::BTreeSet;

/// The address of a slot: its page, then its position in the page.
pub(super) type Id = u32;
/// The address of no slot.
pub(super) const NIL: Id = Id::MAX;

/// A class's pages double in size, from the first to the last of these, every so many pages. Small
/// ones keep a rare class cheap. Large ones fit no gap left by a buffer that came and went, where
/// they would leave a remainder that nothing can use.
const PAGE_BYTES: [usize; 5] = [16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10];
const PAGES_OF_A_SIZE: usize = 16;
const SLOT_BITS: u32 = 10;
pub(super) const MIN_SLOT: usize = 32;
/// The `due` of a page that needs no sweep, and of one whose every slot needs a look.
pub(super) const NEVER: u64 = u64::MAX;
const MARKED: u64 = 0;
/// Bytes in use that are sure to fit the address space: all but a few pages hold 32 KiB or more.
pub(super) const MAX_BYTES: u64 = (16 << 10) << (Id::BITS - SLOT_BITS);

struct Page {
    bytes: Box<[u8]>,
    slot_size: u32,
    len: u32,
    /// No slot here needs a sweep before this time.
    due: u64,
}

impl Page {
    fn vacant() -> Self {
        Self { bytes: Box::default(), slot_size: 0, len: 0, due: NEVER }
    }
}

#[derive(Default)]
pub(super) struct Slab {
    pages: Vec<Page>,
    vacant: Vec<u32>,
    /// The page freed last. A full cache may need it again for its very next entry.
    spare: Box<[u8]>,
    /// The pages of each class, of which only the last has room.
    classes: Vec<Vec<u32>>,
    /// The `due` and the number of each page that will need a sweep.
    schedule: BTreeSet<(u64, usize)>,
}

/// The size of the slot that holds `bytes`: at most 3 bytes or 1/32 more.
pub(super) fn slot_size(bytes: usize) -> usize {
    let bytes = bytes.max(MIN_SLOT);
    bytes.next_multiple_of(1 << step_bits(bytes))
}

fn step_bits(bytes: usize) -> u32 {
    (bytes - 1).ilog2().max(7) - 5
}

fn class(slot_size: usize) -> usize {
    let bits = step_bits(slot_size);
    (bits as usize - 2) * 32 + (slot_size >> bits)
}

fn split(id: Id) -> (usize, usize) {
    ((id >> SLOT_BITS) as usize, (id & ((1 << SLOT_BITS) - 1)) as usize)
}

impl Slab {
    #[inline]
    pub fn get(&self, id: Id) -> &[u8] {
        let (page, slot) = split(id);
        let Page { bytes, slot_size, .. } = &self.pages[page];
        &bytes[slot * *slot_size as usize..][..*slot_size as usize]
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> &mut [u8] {
        let (page, slot) = split(id);
        let Page { bytes, slot_size, .. } = &mut self.pages[page];
        &mut bytes[slot * *slot_size as usize..][..*slot_size as usize]
    }

    /// Takes a slot of `size`, which must come from [`slot_size`].
    pub fn allocate(&mut self, size: usize) -> Id {
        let class = class(size);
        if self.classes.len() <= class {
            self.classes.resize_with(class + 1, Vec::new);
        }
        let has_room = |page: &Page| (page.len as usize) * size < page.bytes.len();
        let number = match self.classes[class].last() {
            Some(&last) if has_room(&self.pages[last as usize]) => last,
            _ => self.add_page(size),
        };
        let page = &mut self.pages[number as usize];
        page.len += 1;
        number << SLOT_BITS | (page.len - 1)
    }

    fn add_page(&mut self, size: usize) -> u32 {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.pages.push(Page::vacant());
            self.pages.len() as u32 - 1
        });
        let class = &mut self.classes[class(size)];
        let most = PAGE_BYTES[(class.len() / PAGES_OF_A_SIZE).min(PAGE_BYTES.len() - 1)];
        let length = (most / size).min(1 << SLOT_BITS) * size;
        let bytes = if self.spare.len() == length {
            std::mem::take(&mut self.spare)
        } else {
            vec![0; length].into()
        };
        self.pages[number as usize] = Page { bytes, slot_size: size as u32, len: 0, due: NEVER };
        class.push(number);
        number
    }

    /// Frees `id`. If another slot moved there, returns the address that it had, and the caller
    /// [marks](Self::mark_due) when that one is due.
    pub fn free(&mut self, id: Id) -> Option<Id> {
        let (page, slot) = split(id);
        let size = self.pages[page].slot_size as usize;
        let last_page = *self.classes[class(size)].last()? as usize;
        self.pages[last_page].len -= 1;
        let last_slot = self.pages[last_page].len as usize;

        let source = last_slot * size..(last_slot + 1) * size;
        if let Ok([to, from]) = self.pages.get_disjoint_mut([page, last_page]) {
            to.bytes[slot * size..][..size].copy_from_slice(&from.bytes[source]);
            if from.due == MARKED {
                self.set_due(page, MARKED);
            }
        } else {
            self.pages[page].bytes.copy_within(source, slot * size);
        }
        if last_slot == 0 {
            self.set_due(last_page, NEVER);
            self.spare = std::mem::replace(&mut self.pages[last_page], Page::vacant()).bytes;
            self.vacant.extend(self.classes[class(size)].pop());
        }
        let last = (last_page << SLOT_BITS | last_slot) as Id;
        (last != id).then_some(last)
    }

    /// Has the page of `id` swept no later than `due`.
    #[inline]
    pub fn mark_due(&mut self, id: Id, due: u64) {
        let page = split(id).0;
        if due < self.pages[page].due {
            self.set_due(page, due);
        }
    }

    pub fn mark_all_due(&mut self) {
        let in_use = self.pages.iter_mut().enumerate().filter(|(_, page)| page.len > 0);
        let mark = |(number, page): (usize, &mut Page)| {
            page.due = MARKED;
            (MARKED, number)
        };
        self.schedule = in_use.map(mark).collect();
    }

    /// The first slot of the page that has been due for longest.
    #[inline]
    pub fn next_due(&self, now: u64) -> Option<Id> {
        let &(due, page) = self.schedule.first()?;
        (due <= now).then_some((page << SLOT_BITS) as Id)
    }

    /// Whether `id` is in use. It may be one past the last slot of the page that `first` starts.
    pub fn holds(&self, first: Id, id: Id) -> bool {
        id - first < self.pages[split(first).0].len
    }

    /// Records that the page of `id` was swept, and when it is next due.
    pub fn swept(&mut self, id: Id, due: u64) {
        self.set_due(split(id).0, due);
    }

    fn set_due(&mut self, page: usize, due: u64) {
        let before = std::mem::replace(&mut self.pages[page].due, due);
        self.schedule.remove(&(before, page));
        if due != NEVER {
            self.schedule.insert((due, page));
        }
    }
}

#[cfg(test)]
impl Slab {
    pub fn allocated(&self) -> usize {
        self.pages.iter().map(|page| page.bytes.len()).sum()
    }
}
