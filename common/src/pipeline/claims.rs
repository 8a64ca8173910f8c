//! Finds the requests of a round that must not run at the same time.
//!
//! Before a request starts, it *claims* each key that it uses. Two claims of a key conflict unless
//! both only read. Keys are compared by their hashes, so a collision at worst orders two requests
//! that could have run together.

use ahash::AHashMap;
use std::collections::hash_map::Entry;

/// The keys that the requests of a round have claimed.
#[derive(Default)]
pub struct Claims {
    /// The claims, by the hash of the key. The map stays empty until a request of the round writes.
    keys: AHashMap<u64, Claim>,
    /// The key's hash and the request's position for each claim made while `keys` is empty. Reads
    /// cannot conflict, so a round that only reads, as most do, never pays for the map.
    reads: Vec<(u64, Position)>,
    /// The position of the request that is making its claims.
    position: Position,
    /// What that request's claims so far require.
    need: Need,
    /// How many claims of keys the round's requests have made.
    pub(super) count: usize,
}

/// The index of a request in its round. A round has far fewer requests than this type can count.
type Position = u16;

/// The claims of one key.
struct Claim {
    /// Whether any request of the round writes the key.
    was_written: bool,
    /// The latest request on the key. It is `None` if several reads of the key are running at the
    /// same time, since a write would have to wait for them all.
    last: Option<Position>,
}

/// How a request must be ordered against the other requests of its round.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Need {
    /// The request conflicts with no earlier request.
    #[default]
    Nothing,
    /// The request must run after the request at this position.
    After(usize),
    /// The request has several conflicts, so following one earlier request is not enough.
    AfterSeveral,
    /// The request must run after all earlier requests, and before all later ones.
    Alone,
}

impl Claims {
    /// Claims `key` for the current request. The request will run after the earlier requests on
    /// that key, unless it and they all only read.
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

    /// Records a claim in the map, and updates `need` if the claim conflicts with an earlier one.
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
            (Need::Nothing, Some(previous)) if previous < position => Need::After(previous.into()),
            _ => Need::AfterSeveral,
        };
        *earlier = Claim { was_written: true, last };
    }

    /// Makes the current request run alone: after all earlier requests, and before all later ones.
    pub fn everything(&mut self) {
        self.need = Need::Alone;
    }

    /// Calls `claim` to make the claims of the request at `position`, and returns how that request
    /// must be ordered. Position 0 starts a new round, and drops the claims of the previous round.
    #[inline]
    pub(super) fn need_of(&mut self, position: usize, claim: impl FnOnce(&mut Self)) -> Need {
        if position == 0 {
            self.keys.clear();
            self.reads.clear();
            self.count = 0;
        }
        self.position = position as Position;
        self.need = Need::Nothing;
        claim(self);
        self.need
    }
}
