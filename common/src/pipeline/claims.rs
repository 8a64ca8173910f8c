//! Which requests of a round must not overlap?

use ahash::AHashMap;
use std::collections::hash_map::Entry;

/// The keys that the requests of a round use.
#[derive(Default)]
pub struct Claims {
    /// By a hash of the key. It is empty until a request of the round writes.
    keys: AHashMap<u64, Claim>,
    /// The hashes that were read until then, each with its request. Most rounds need no table.
    reads: Vec<(u64, Position)>,
    /// That of the request that is claiming.
    position: Position,
    need: Need,
    /// How many claims of a key there have been.
    pub(super) count: usize,
}

/// The place of a request in its round, which has far fewer than this can count.
type Position = u16;

struct Claim {
    was_written: bool,
    /// The last request on the key, unless some of those overlap.
    last: Option<Position>,
}

/// What a request needs of the earlier ones of its round.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Need {
    #[default]
    Nothing,
    /// That it runs after the one at this position.
    After(usize),
    /// That it runs after several.
    AfterSeveral,
    /// That it runs after all, and before any later one.
    Alone,
}

impl Claims {
    /// The request uses `key`. It runs after earlier ones on that key, unless they all only read.
    #[inline]
    pub fn key(&mut self, key: &[u8], writes: bool) {
        let hash = self.keys.hasher().hash_one(key);
        self.count += 1;
        if !writes && self.keys.is_empty() {
            return self.reads.push((hash, self.position));
        }
        while let Some((hash, position)) = self.reads.pop() {
            self.note(hash, position, false);
        }
        self.note(hash, self.position, writes);
    }

    #[inline]
    fn note(&mut self, hash: u64, position: Position, writes: bool) {
        let last = Some(position);
        let earlier = match self.keys.entry(hash) {
            Entry::Vacant(free) => {
                free.insert(Claim { was_written: writes, last });
                return;
            }
            Entry::Occupied(claim) => claim.into_mut(),
        };
        if !earlier.was_written && !writes {
            earlier.last = None;
            return;
        }
        self.need = match (self.need, earlier.last) {
            (Need::Nothing, Some(at)) if at < position => Need::After(at.into()),
            _ => Need::AfterSeveral,
        };
        *earlier = Claim { was_written: true, last };
    }

    /// The request runs after all those before it, and before all those after it.
    pub fn everything(&mut self) {
        self.need = Need::Alone;
    }

    /// What the request at `position` needs, once `claim` has made its claims.
    #[inline]
    pub(super) fn of(&mut self, position: usize, claim: impl FnOnce(&mut Self)) -> Need {
        if position == 0 {
            self.keys.clear();
            self.reads.clear();
            self.count = 0;
        }
        (self.position, self.need) = (position as Position, Need::Nothing);
        claim(self);
        self.need
    }
}
