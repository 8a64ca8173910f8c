//! The allocator of slots. A slot's size is rounded up to a *size class*, and the slots of each
//! class are packed into *pages* with no holes.
//!
//! Freeing a slot moves the last slot of its class into the gap. So a few long-lived entries can
//! never keep mostly empty pages alive, and memory passes from class to class as the mix of sizes
//! changes.
//!
//! The slab also records when each page is next due for the [sweep](super::sweep).

use std::collections::BTreeSet;

/// The address of a slot: the number of its page, and then [`SLOT_BITS`] bits for its index in the
/// page.
pub(super) type Id = u32;
/// The address that stands for no slot.
pub(super) const NIL: Id = Id::MAX;

/// The sizes of pages. A class starts with the first size, and moves to the next after every
/// [`PAGES_PER_SIZE`] pages. Small pages keep a rarely used class cheap. Large pages avoid
/// fragmenting the heap: they do not fit into the gap that a freed I/O buffer leaves, where a small
/// page would leave a remainder that nothing can use.
const PAGE_BYTES: [usize; 5] = [16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10];
const PAGES_PER_SIZE: usize = 16;
/// The low bits of an [`Id`] that give the slot within its page. They limit a page to 1,024 slots.
const SLOT_BITS: u32 = 10;
/// The size of the smallest slot, in bytes.
pub(super) const MIN_SLOT: usize = 32;
/// The `due` of a page or an entry that needs no sweep.
pub(super) const NEVER: u64 = u64::MAX;
/// The `due` of a page whose every slot must be looked at, after [`Slab::mark_all_due`].
const MARKED: u64 = 0;
/// The bytes of slots that are sure to have addresses. This allows 16 KiB for each page number,
/// which is safe because all but a few pages hold about 32 KiB or more.
pub(super) const MAX_BYTES: u64 = (16 << 10) << (Id::BITS - SLOT_BITS);

struct Page {
    bytes: Box<[u8]>,
    slot_size: u32,
    /// The number of slots in use. They are the first slots of the page.
    len: u32,
    /// No slot of the page needs a sweep before this time.
    due: u64,
}

impl Page {
    fn vacant() -> Self {
        Self { bytes: Box::default(), slot_size: 0, len: 0, due: NEVER }
    }
}

#[derive(Default)]
pub(super) struct Slab {
    /// All pages by their number, including the vacant ones, which have no memory.
    pages: Vec<Page>,
    /// The numbers of the vacant pages, for reuse.
    vacant: Vec<u32>,
    /// The memory of the page that was freed last. A full cache frees and allocates in turn, and
    /// may need such a page again for its very next entry.
    spare: Box<[u8]>,
    /// The numbers of the pages of each size class. Only a class's last page can have free slots.
    classes: Vec<Vec<u32>>,
    /// The `due` and the number of each page that will need a sweep, with the earliest first.
    schedule: BTreeSet<(u64, usize)>,
}

/// Rounds `bytes` up to the size of a slot. Above [`MIN_SLOT`], that adds at most 3 bytes or 1/32.
pub(super) fn slot_size(bytes: usize) -> usize {
    let bytes = bytes.max(MIN_SLOT);
    bytes.next_multiple_of(1 << step_bits(bytes))
}

/// Returns the base-2 logarithm of the distance between slot sizes around `bytes`. The distance is
/// 4 bytes up to a size of 256, and from there on each doubling is divided into 32 classes.
fn step_bits(bytes: usize) -> u32 {
    (bytes - 1).ilog2().max(7) - 5
}

/// Returns the index of the size class whose slots have `slot_size` bytes.
fn class(slot_size: usize) -> usize {
    let bits = step_bits(slot_size);
    (bits as usize - 2) * 32 + (slot_size >> bits)
}

fn page_and_slot(id: Id) -> (usize, usize) {
    ((id >> SLOT_BITS) as usize, (id & ((1 << SLOT_BITS) - 1)) as usize)
}

impl Slab {
    #[inline]
    pub fn get(&self, id: Id) -> &[u8] {
        let (page, slot) = page_and_slot(id);
        let Page { bytes, slot_size, .. } = &self.pages[page];
        &bytes[slot * *slot_size as usize..][..*slot_size as usize]
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> &mut [u8] {
        let (page, slot) = page_and_slot(id);
        let Page { bytes, slot_size, .. } = &mut self.pages[page];
        &mut bytes[slot * *slot_size as usize..][..*slot_size as usize]
    }

    /// Allocates a slot of `size` bytes, which must be a result of [`slot_size`]. The slot may
    /// still contain old bytes.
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

    /// Adds an empty page to the class of slots of `size` bytes, and returns the page's number.
    fn add_page(&mut self, size: usize) -> u32 {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.pages.push(Page::vacant());
            self.pages.len() as u32 - 1
        });
        let class = &mut self.classes[class(size)];
        let max_bytes = PAGE_BYTES[(class.len() / PAGES_PER_SIZE).min(PAGE_BYTES.len() - 1)];
        let length = (max_bytes / size).min(1 << SLOT_BITS) * size;
        let bytes = if self.spare.len() == length {
            std::mem::take(&mut self.spare)
        } else {
            vec![0; length].into()
        };
        self.pages[number as usize] = Page { bytes, slot_size: size as u32, len: 0, due: NEVER };
        class.push(number);
        number
    }

    /// Frees the slot `id`, and fills the gap with the last slot of the class. Returns the address
    /// that the moved slot had, or `None` if `id` was itself the last.
    ///
    /// After a move, the caller must repair the links to the moved entry, and call
    /// [`Self::mark_due`] with that entry's due time.
    pub fn free(&mut self, id: Id) -> Option<Id> {
        let (page, slot) = page_and_slot(id);
        let size = self.pages[page].slot_size as usize;
        let last_page = *self.classes[class(size)].last()? as usize;
        self.pages[last_page].len -= 1;
        let last_slot = self.pages[last_page].len as usize;

        let source = last_slot * size..(last_slot + 1) * size;
        if let Ok([to, from]) = self.pages.get_disjoint_mut([page, last_page]) {
            to.bytes[slot * size..][..size].copy_from_slice(&from.bytes[source]);
            // The moved entry must not escape a sweep of everything by landing on a page that has
            // been swept already.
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

    /// Makes sure that the page of `id` is due no later than `due`.
    #[inline]
    pub fn mark_due(&mut self, id: Id, due: u64) {
        let page = page_and_slot(id).0;
        if due < self.pages[page].due {
            self.set_due(page, due);
        }
    }

    /// Makes every page that is in use due at once.
    pub fn mark_all_due(&mut self) {
        let in_use = self.pages.iter_mut().enumerate().filter(|(_, page)| page.len > 0);
        let mark = |(number, page): (usize, &mut Page)| {
            page.due = MARKED;
            (MARKED, number)
        };
        self.schedule = in_use.map(mark).collect();
    }

    /// Returns the first slot of the page that has been due for longest, or `None` if no page is
    /// due by `now`.
    #[inline]
    pub fn next_due(&self, now: u64) -> Option<Id> {
        let &(due, page) = self.schedule.first()?;
        (due <= now).then_some((page << SLOT_BITS) as Id)
    }

    /// Returns whether `id` is a slot in use on the page whose first slot is `first`. The page is
    /// passed separately because `id` may be one past its last slot, which can be on the next page.
    pub fn is_in_use(&self, first: Id, id: Id) -> bool {
        id - first < self.pages[page_and_slot(first).0].len
    }

    /// Records that the page of `id` has been swept, and is next due at `due`.
    pub fn record_sweep(&mut self, id: Id, due: u64) {
        self.set_due(page_and_slot(id).0, due);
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
