//! Lists the keys of a group, one node after another, with a cursor that needs no state.
//!
//! People empty a cache by listing its keys and deleting them. So a key that could not be listed
//! must never come back: a node that is out during a listing forgets that group when it returns.
//!
//! With copies it goes round the nodes twice: for the keys that each is primary of, and then for
//! copies that their primary lacks, which a failover would bring back. In a single round, an
//! owner could lose a key after its copy had been passed over, and before its own turn.

use super::client::{Client, Waited};
use super::link::Delivery;
use super::routes::Routes;
use crate::cluster::Snapshot;
use crate::cluster::view::View;
use crate::net::CallError;
use crate::timeouts::{Progress, until_stalled};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, BATCH_BYTES, Cursor, EntryKind, GroupName, KeyList, ListKeys, Message, Op, Outcome,
    Route,
};
use ringcache_common::ring::key_hash;

/// The parts of a cursor. They come to 53 bits, which JavaScript's numbers hold exactly.
const POSITION_BITS: u32 = 31;
const TURN_BITS: u32 = 11;
const SERIAL_BITS: u32 = 11;

/// Which keys a step of a listing asks for.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// Their group.
    pub group: &'a GroupName,
    /// The kind of their values, unless any will do.
    pub kind: Option<EntryKind>,
    /// About how many.
    pub count: u32,
}

/// One step of a listing.
pub struct Page {
    /// Its keys.
    pub keys: Vec<Key>,
    /// Where to go on, or 0 at the end. A listing starts from 0 too.
    pub cursor: u64,
    /// How many keys it looked at, with those that it left out.
    pub looked_at: usize,
}

/// Which of a node's keys are listed in its turn.
#[derive(Clone, Copy)]
enum Round {
    /// Those that it is the primary of.
    Owned,
    /// Its copies of keys that their primary lacks.
    Orphans,
}

/// How far a listing has come.
#[derive(Clone, Copy, Default, PartialEq)]
struct Place {
    /// Its position in [`turns`].
    turn: usize,
    position: u64,
}

impl Place {
    /// After a change of owners, keys may have moved behind the cursor. It then starts again.
    fn from_cursor(cursor: u64, view: &View) -> Self {
        if cursor >> (TURN_BITS + POSITION_BITS) != owners_serial(view) {
            return Self::default();
        }
        let turn = (cursor >> POSITION_BITS) as usize % (1 << TURN_BITS);
        Self { turn, position: cursor << (u64::BITS - POSITION_BITS) }
    }

    fn to_cursor(self, view: &View) -> u64 {
        if self.turn >= turns(view).count() {
            return 0;
        }
        let turn = owners_serial(view) << TURN_BITS | self.turn as u64;
        turn << POSITION_BITS | self.position >> (u64::BITS - POSITION_BITS)
    }
}

/// The members to ask, in order, and for what.
fn turns(view: &View) -> impl Iterator<Item = (usize, Round)> {
    let rounds: &[Round] =
        if view.is_plain() { &[Round::Owned] } else { &[Round::Owned, Round::Orphans] };
    rounds.iter().flat_map(|&round| holders(view).map(move |at| (at, round)))
}

/// The positions of the members that have ever held keys. Others come and go without changing owners.
fn holders(view: &View) -> impl Iterator<Item = usize> {
    (0..view.members.len()).filter(|&at| view.members[at].boot.is_some())
}

/// The low bits of the serial of the last view that changed any key's owners.
fn owners_serial(view: &View) -> u64 {
    let latest =
        holders(view).map(|at| view.members[at].changed_at).fold(view.reshaped_at, Ord::max);
    u64::from(latest.0) % (1 << SERIAL_BITS)
}

impl Client {
    /// Some keys from one node. A full listing has every key that was there throughout.
    pub async fn list(&self, wanted: Wanted<'_>, cursor: u64) -> Result<Page, Error> {
        let mut waited = Waited::default();
        loop {
            let routes = self.routes();
            routes.snapshot.check_versions(&Action::Exists)?;
            if self.void_on_absent_members(&routes.snapshot, wanted.group)
                && let Some(page) = self.try_to_list(&routes, wanted, cursor).await?
            {
                return Ok(page);
            }
            self.wait(&routes, &mut waited).await?;
        }
    }

    /// Counts the keys by listing them. Nobody can delete by that, so no node has to forget.
    pub async fn count(&self, group: &GroupName) -> Result<u64, Error> {
        let (mut count, mut cursor, mut waited) = (0, 0, Waited::default());
        let all = Wanted { group, kind: None, count: u32::MAX };
        loop {
            let routes = self.routes();
            routes.snapshot.check_versions(&Action::Exists)?;
            if Place::from_cursor(cursor, &routes.snapshot.placement.view) == Place::default() {
                count = 0;
            }
            match self.try_to_list(&routes, all, cursor).await? {
                Some(Page { keys, cursor: 0, .. }) => return Ok(count + keys.len() as u64),
                Some(page) => (count, cursor) = (count + page.keys.len() as u64, page.cursor),
                None => self.wait(&routes, &mut waited).await?,
            }
        }
    }

    /// `None` if that should be tried again.
    async fn try_to_list(
        &self,
        routes: &Routes,
        wanted: Wanted<'_>,
        cursor: u64,
    ) -> Result<Option<Page>, Error> {
        let (snapshot, view) = (&routes.snapshot, &routes.snapshot.placement.view);
        // A router that has reached no node cannot know which of them hold keys.
        if !(snapshot.is_healthy() && snapshot.is_leased() && snapshot.is_settled()) {
            return Ok(None);
        }
        let place = Place::from_cursor(cursor, view);
        let next_turn = Place { turn: place.turn + 1, position: 0 };
        // An older node has no entry of a later kind, and would list others or refuse.
        let has_none = |at: usize| {
            let node = &snapshot.nodes[at];
            node.ready && wanted.kind.is_some_and(|kind| node.level < kind.level())
        };
        let turn = turns(view).nth(place.turn);
        let turn = turn.filter(|&(at, _)| !view.members[at].down && !has_none(at));
        let Some((at, round)) = turn else {
            let cursor = next_turn.to_cursor(view);
            return Ok(Some(Page { keys: Vec::new(), cursor, looked_at: 0 }));
        };
        let cursor = Cursor { group: wanted.group.clone(), position: place.position };
        let ask =
            ListKeys { cursor, count: wanted.count, kind: wanted.kind, ..ListKeys::default() };
        let Some(KeyList { keys, next, .. }) = self.ask_for_keys(routes, at, ask).await? else {
            return Ok(None);
        };
        let cursor = next.map_or(next_turn, |position| Place { position, ..place }).to_cursor(view);
        let looked_at = keys.len();
        let keys = self.of_this_round(routes, at, round, wanted.group, keys).await?;
        Ok(keys.map(|keys| Page { keys, cursor, looked_at }))
    }

    /// Notes that each member which is out must forget `group`. Returns whether it could.
    fn void_on_absent_members(&self, snapshot: &Snapshot, group: &GroupName) -> bool {
        let view = &snapshot.placement.view;
        let absent: Vec<_> = holders(view).filter(|&at| view.members[at].down).collect();
        let note = || absent.iter().for_each(|&at| snapshot.nodes[at].peer.miss_listing(group));
        absent.is_empty()
            || snapshot.is_reporter && self.cluster.while_at(view.epoch, note).is_some()
    }

    /// Sends `ask` to member `at`, under the view of `routes`. `None` if it does not answer.
    pub(super) async fn ask_for_keys(
        &self,
        routes: &Routes,
        at: usize,
        ask: ListKeys,
    ) -> Result<Option<KeyList>, Error> {
        let Some(lanes) = routes.lanes(at).filter(|_| routes.is_ready(at)) else { return Ok(None) };
        let connection =
            lanes.listing.get_or_init(|| self.link_context.network.connect(&lanes.target.address));
        let ask = ListKeys {
            epoch: routes.snapshot.placement.view.epoch,
            boot: lanes.target.boot,
            ..ask
        };
        let progress = Progress::default();
        let note_progress = || progress.note();
        let call =
            connection.call(Route::Keys, ask.encode().into(), 2 * BATCH_BYTES, &note_progress);
        match until_stalled(self.cluster.settings.timeout, &progress, call).await {
            Some(Ok(reply)) => {
                let reply = self.limits.budget.reserve(reply.len() as u64)?.attach(reply);
                Ok(Option::decode(&reply).ok().flatten())
            }
            Some(Err(CallError::Overloaded(cause))) => Err(Error::Overloaded(cause)),
            _ => {
                lanes.target.peer.request_probe();
                Ok(None)
            }
        }
    }

    /// Picks from the keys of member `at`. `None` if that should be tried again.
    async fn of_this_round(
        &self,
        routes: &Routes,
        at: usize,
        round: Round,
        group: &GroupName,
        keys: Vec<Key>,
    ) -> Result<Option<Vec<Key>>, Error> {
        let placement = &routes.snapshot.placement;
        let (mut kept, mut questions) = (Vec::new(), Vec::new());
        for key in keys {
            let hash = key_hash(key.as_bytes());
            let first =
                placement.sole_owner(hash).or_else(|| placement.owners(hash).all.first().copied());
            match (round, first.filter(|&first| first != at)) {
                (Round::Owned, None) => kept.push(key),
                (Round::Orphans, Some(first)) => {
                    let op = Op::new(group.clone(), key, Action::Exists);
                    questions.push(self.send(routes, first, op, hash));
                }
                (Round::Owned, Some(_)) | (Round::Orphans, None) => {}
            }
        }
        for question in questions {
            match question.delivery().await {
                Delivery::Answered { outcome: Outcome::Done, .. } => {}
                Delivery::Answered { op, .. } => kept.push(op.key),
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(_) | Delivery::Unknown(_) => return Ok(None),
            }
        }
        Ok(Some(kept))
    }
}
