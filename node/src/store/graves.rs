//! Remembers deletes in fixed memory, so that a late copy cannot bring a value back.

const SLOTS: usize = 8192;

#[derive(Clone, Copy, Default)]
struct Grave {
    fingerprint: u64,
    order: u64,
    /// The latest order among the deletes that this one displaced.
    displaced: u64,
}

#[derive(Default)]
pub struct Graves(Vec<Grave>);

fn slot(fingerprint: u64) -> usize {
    (fingerprint ^ fingerprint >> 32) as usize % SLOTS
}

impl Graves {
    pub fn bury(&mut self, fingerprint: u64, order: u64) {
        self.0.resize(SLOTS, Grave::default());
        let grave = &mut self.0[slot(fingerprint)];
        if grave.fingerprint == fingerprint {
            grave.order = grave.order.max(order);
        } else {
            *grave = Grave { fingerprint, order, displaced: grave.displaced.max(grave.order) };
        }
    }

    /// Whether the key was deleted after `order`; `None` if that is no longer known.
    pub fn deleted_after(&self, fingerprint: u64, order: u64) -> Option<bool> {
        let grave = self.0.get(slot(fingerprint)).copied().unwrap_or_default();
        let is_known = grave.fingerprint == fingerprint && grave.order > order;
        (is_known || grave.displaced <= order).then_some(is_known)
    }
}
