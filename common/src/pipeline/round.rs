//! Starts one connection's requests together, as far as their order allows. Nothing here does I/O.
//!
//! Requests on different keys run at the same time, and so do reads of the same key. Any other
//! request on a key that the round already uses must either *follow* the earlier request, which
//! means that the node is sure to run the two in order, or wait for the next round.

use super::claims::{Claims, Need};

/// Starts the requests of one connection.
pub trait Starter {
    /// A request that has been parsed. Input that cannot be parsed is a request too, whose reply
    /// closes the connection.
    type Request;
    /// A request that has been started, and not yet finished.
    type Pending;

    /// Tells `claims` which keys the request uses, or that the request must run alone.
    fn claim(&self, request: &Self::Request, claims: &mut Claims);
    /// Returns whether the request can be started at once, and still be sure to run after
    /// `earlier`, which is the round's last request on the same key.
    fn can_follow(&self, _request: &Self::Request, _earlier: &Self::Pending) -> bool {
        false
    }
    /// Starts the request without waiting for its result. If `earlier` is given,
    /// [`Self::can_follow`] has agreed, and the request must run after `earlier`.
    fn start(&mut self, request: Self::Request, earlier: Option<&Self::Pending>) -> Self::Pending;
}

/// The requests of one connection that are under way together.
pub struct Round<Pending> {
    claims: Claims,
    /// The started requests, in the order in which they must be finished. The caller ends the round
    /// by emptying this list.
    pub started: Vec<Pending>,
}

/// What became of a request that was offered to a round.
pub enum Offered<Request> {
    /// The request has been started.
    Started,
    /// The request has been started, and no other may be started until it has been finished.
    StartedAlone,
    /// The request must wait for an earlier one. It is handed back, and must open the next round.
    MustWait(Request),
}

impl<Pending> Default for Round<Pending> {
    fn default() -> Self {
        Self { claims: Claims::default(), started: Vec::new() }
    }
}

impl<Pending> Round<Pending> {
    /// Starts `request`, unless it must wait for an earlier request. The first request of a round
    /// is always started.
    #[inline(always)]
    pub fn offer<S: Starter<Pending = Pending>>(
        &mut self,
        starter: &mut S,
        request: S::Request,
    ) -> Offered<S::Request> {
        let need =
            self.claims.need_of(self.started.len(), |claims| starter.claim(&request, claims));
        let earlier = match need {
            Need::After(position) => self.started.get(position),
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

    /// Returns the number of the round's requests or of their keys, whichever is larger.
    #[inline]
    pub(super) fn size(&self) -> usize {
        if self.started.is_empty() { 0 } else { self.started.len().max(self.claims.count) }
    }
}
