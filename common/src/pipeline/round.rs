//! Starts one connection's requests together, as far as their order allows. Nothing here does I/O.

use super::claims::{Claims, Need};

/// Starts the requests of one connection.
pub trait Starter {
    /// A request that has been read. Broken framing is one too, whose answer closes.
    type Request;
    /// A request that has begun.
    type Pending;

    /// Says what the request must not overlap with.
    fn claim(&self, request: &Self::Request, claims: &mut Claims);
    /// Whether the request can leave now and still run after `earlier`, the last one on its key.
    fn can_follow(&self, _request: &Self::Request, _earlier: &Self::Pending) -> bool {
        false
    }
    /// Begins the request without waiting. `earlier` is given if the request follows that one.
    fn start(&mut self, request: Self::Request, earlier: Option<&Self::Pending>) -> Self::Pending;
}

/// The requests of one connection that are under way together.
pub struct Round<Pending> {
    claims: Claims,
    /// In the order in which they must be finished. The round ends when they have all been taken.
    pub started: Vec<Pending>,
}

/// What became of a request that was offered to a round.
pub enum Offered<Request> {
    /// It has begun.
    Started,
    /// It has begun, and no other may until it has ended.
    StartedAlone,
    /// It must wait for an earlier request, and is to open the next round.
    MustWait(Request),
}

impl<Pending> Default for Round<Pending> {
    fn default() -> Self {
        Self { claims: Claims::default(), started: Vec::new() }
    }
}

impl<Pending> Round<Pending> {
    /// Starts `request`, unless it must wait.
    #[inline(always)]
    pub fn offer<S: Starter<Pending = Pending>>(
        &mut self,
        starter: &mut S,
        request: S::Request,
    ) -> Offered<S::Request> {
        let need = self.claims.of(self.started.len(), |claims| starter.claim(&request, claims));
        let earlier = match need {
            Need::After(at) => self.started.get(at),
            _ => None,
        };
        let follows = earlier.is_some_and(|earlier| starter.can_follow(&request, earlier));
        if need != Need::Nothing && !self.started.is_empty() && !follows {
            return Offered::MustWait(request);
        }
        let pending = starter.start(request, earlier);
        self.started.push(pending);
        if need == Need::Alone { Offered::StartedAlone } else { Offered::Started }
    }

    /// How much is under way: its requests or their keys, whichever are more.
    #[inline]
    pub(super) fn size(&self) -> usize {
        if self.started.is_empty() { 0 } else { self.started.len().max(self.claims.count) }
    }
}
