//! Lists the keys of a group, one node after another. The client's cursor holds all the state, so
//! any router can serve the next page.
//!
//! People empty a cache by listing its keys and deleting them. A key that a listing could not show
//! must therefore never come back. So a node that is out of the ring during a listing forgets the
//! whole group when it returns.
//!
//! When keys have copies, a listing goes through the nodes twice, in two *phases*. The first phase
//! lists the keys that each node is the primary of. The second lists *orphans*: copies of keys that
//! the primary lacks, which a failover would bring back. A single phase could miss a key. Say that
//! node A has a copy of key k, whose primary is node B. The listing skips A's copy because B has k.
//! Then B evicts k before its own turn, and k is never listed although A still has it.

use super::client::Client;
use super::link::Delivery;
use super::routes::Routes;
use super::waiting::Waited;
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

// A client's cursor has three fields. Their 53 bits fit exactly in a JavaScript number.

/// The lowest field of a client's cursor: the top bits of [`Bookmark::position`].
const POSITION_BITS: u32 = 31;
/// The middle field of a client's cursor: [`Bookmark::turn_index`].
const TURN_BITS: u32 = 11;
/// The highest field of a client's cursor: the result of [`owners_serial`].
const SERIAL_BITS: u32 = 11;

/// Which keys a page of a listing should have.
#[derive(Clone, Copy)]
pub struct KeyFilter<'a> {
    /// The group to list.
    pub group: &'a GroupName,
    /// The kind of value that a key must have, or `None` for any kind.
    pub kind: Option<EntryKind>,
    /// About how many keys to ask the node for.
    pub count: u32,
}

/// One page of a listing.
pub struct Page {
    /// The keys. A page may have none although the listing goes on.
    pub keys: Vec<Key>,
    /// The cursor for the next page, or 0 if the listing has ended. A listing also starts from 0.
    pub cursor: u64,
    /// How many keys the node sent, including those that were left out of `keys`.
    pub looked_at: usize,
}

/// Which of a node's keys are being listed.
#[derive(Clone, Copy)]
enum Phase {
    /// The keys that the node is the primary of.
    Primaries,
    /// The node's copies of keys that their primary lacks.
    Orphans,
}

/// The part of a listing that goes through one member's keys in one phase.
#[derive(Clone, Copy)]
struct Turn {
    member_index: usize,
    phase: Phase,
}

/// How far a listing has come. This is a client's cursor in decoded form.
#[derive(Clone, Copy, Default, PartialEq)]
struct Bookmark {
    /// The index of the current turn in [`turns`].
    turn_index: usize,
    /// The position in the list of keys of that turn's node.
    position: u64,
}

impl Bookmark {
    /// Decodes a client's cursor. If owners have changed since the cursor was made, keys may have
    /// moved to a node that the listing has passed, so this returns the start of the listing.
    fn from_cursor(cursor: u64, view: &View) -> Self {
        if cursor >> (TURN_BITS + POSITION_BITS) != owners_serial(view) {
            return Self::default();
        }
        let turn_index = (cursor >> POSITION_BITS) as usize % (1 << TURN_BITS);
        Self { turn_index, position: cursor << (u64::BITS - POSITION_BITS) }
    }

    /// Encodes a client's cursor, which is 0 once the last turn is over.
    fn to_cursor(self, view: &View) -> u64 {
        if self.turn_index >= turns(view).count() {
            return 0;
        }
        let serial_and_turn = owners_serial(view) << TURN_BITS | self.turn_index as u64;
        serial_and_turn << POSITION_BITS | self.position >> (u64::BITS - POSITION_BITS)
    }
}

/// All turns of a listing, in order.
fn turns(view: &View) -> impl Iterator<Item = Turn> {
    let phases: &[Phase] =
        if view.is_plain() { &[Phase::Primaries] } else { &[Phase::Primaries, Phase::Orphans] };
    phases.iter().flat_map(|&phase| {
        listed_members(view).map(move |member_index| Turn { member_index, phase })
    })
}

/// The indexes of the members that get turns, which are those whose node has ever answered. The
/// other members have no keys, and adding or removing them must not disturb a cursor.
fn listed_members(view: &View) -> impl Iterator<Item = usize> {
    (0..view.members.len()).filter(|&index| view.members[index].boot.is_some())
}

/// The low bits of the serial number of the last view that changed the owners of any key.
fn owners_serial(view: &View) -> u64 {
    let changes = listed_members(view).map(|index| view.members[index].changed_at);
    let latest = changes.fold(view.reshaped_at, Ord::max);
    u64::from(latest.0) % (1 << SERIAL_BITS)
}

/// Whether a turn of this member can be skipped, because the member is out of the ring, or because
/// its node is too old to store the wanted kind. Such a node would refuse the request, or list keys
/// of other kinds.
fn has_nothing_to_list(snapshot: &Snapshot, member_index: usize, wanted: KeyFilter) -> bool {
    let node = &snapshot.nodes[member_index];
    let is_too_old = node.ready && wanted.kind.is_some_and(|kind| node.level < kind.level());
    snapshot.placement.view.members[member_index].down || is_too_old
}

impl Client {
    /// Returns the page of a listing that begins at `cursor`. A page has keys from one node only.
    /// The pages of a complete listing include every key that existed from its start to its end.
    pub async fn list(&self, wanted: KeyFilter<'_>, cursor: u64) -> Result<Page, Error> {
        let mut waited = Waited::default();
        loop {
            let routes = self.routes();
            routes.snapshot.check_versions(&Action::Exists)?;
            if self.note_listing_for_absent_members(&routes.snapshot, wanted.group)
                && let Some(page) = self.try_to_list(&routes, wanted, cursor).await?
            {
                return Ok(page);
            }
            self.wait(&routes, &mut waited).await?;
        }
    }

    /// Counts the keys of `group` by listing them. The client sees no keys that it could go on to
    /// delete, so a node that is out of the ring need not forget the group.
    pub async fn count(&self, group: &GroupName) -> Result<u64, Error> {
        let all = KeyFilter { group, kind: None, count: u32::MAX };
        let mut count = 0;
        let mut cursor = 0;
        let mut waited = Waited::default();
        loop {
            let routes = self.routes();
            routes.snapshot.check_versions(&Action::Exists)?;
            // A change of owners restarts the listing, and so must restart the count.
            let bookmark = Bookmark::from_cursor(cursor, &routes.snapshot.placement.view);
            if bookmark == Bookmark::default() {
                count = 0;
            }
            let Some(page) = self.try_to_list(&routes, all, cursor).await? else {
                self.wait(&routes, &mut waited).await?;
                continue;
            };
            count += page.keys.len() as u64;
            cursor = page.cursor;
            if cursor == 0 {
                return Ok(count);
            }
        }
    }

    /// Tries once to get the page at `cursor`. Returns `None` if the cluster is not ready or a node
    /// does not answer, in which case the caller should wait and try again.
    async fn try_to_list(
        &self,
        routes: &Routes,
        wanted: KeyFilter<'_>,
        cursor: u64,
    ) -> Result<Option<Page>, Error> {
        let snapshot = &routes.snapshot;
        let view = &snapshot.placement.view;
        // A router that has reached no node cannot know which nodes have keys, and would report an
        // empty group.
        if !(snapshot.is_healthy() && snapshot.is_leased() && snapshot.is_settled()) {
            return Ok(None);
        }
        let bookmark = Bookmark::from_cursor(cursor, view);
        let next_turn = Bookmark { turn_index: bookmark.turn_index + 1, position: 0 };
        let turn = turns(view)
            .nth(bookmark.turn_index)
            .filter(|turn| !has_nothing_to_list(snapshot, turn.member_index, wanted));
        let Some(turn) = turn else {
            let cursor = next_turn.to_cursor(view);
            return Ok(Some(Page { keys: Vec::new(), cursor, looked_at: 0 }));
        };
        let request = ListKeys {
            cursor: Cursor { group: wanted.group.clone(), position: bookmark.position },
            count: wanted.count,
            kind: wanted.kind,
            ..ListKeys::default()
        };
        let list = self.ask_for_keys(routes, turn.member_index, request).await?;
        let Some(KeyList { keys, next, .. }) = list else { return Ok(None) };
        let next = next.map_or(next_turn, |position| Bookmark { position, ..bookmark });
        let cursor = next.to_cursor(view);
        let looked_at = keys.len();
        let keys = self.keys_of_turn(routes, turn, wanted.group, keys).await?;
        Ok(keys.map(|keys| Page { keys, cursor, looked_at }))
    }

    /// Notes, for this router's reports, that each member which is out of the ring must forget
    /// `group` when it returns. Returns false if a note might not reach its member, because the
    /// view does not list this router or has changed meanwhile. The listing must then wait.
    fn note_listing_for_absent_members(&self, snapshot: &Snapshot, group: &GroupName) -> bool {
        let view = &snapshot.placement.view;
        let absent = Vec::from_iter(listed_members(view).filter(|&index| view.members[index].down));
        if absent.is_empty() {
            return true;
        }
        let note = || {
            for &index in &absent {
                snapshot.nodes[index].peer.record_missed_listing(group);
            }
        };
        snapshot.is_reporter && self.cluster.while_epoch_is(view.epoch, note).is_some()
    }

    /// Asks a member for some of its keys, under the view of `routes`. Returns `None` if the node
    /// is not ready, does not answer, or is at another epoch. Fails if the router or the node is
    /// overloaded.
    pub(super) async fn ask_for_keys(
        &self,
        routes: &Routes,
        member_index: usize,
        request: ListKeys,
    ) -> Result<Option<KeyList>, Error> {
        let links = routes.links_to(member_index).filter(|_| routes.is_ready(member_index));
        let Some(links) = links else { return Ok(None) };
        let connection =
            links.listing.get_or_init(|| self.link_context.network.connect(&links.target.address));
        let request = ListKeys {
            epoch: routes.snapshot.placement.view.epoch,
            boot: links.target.boot,
            ..request
        };
        let progress = Progress::default();
        let note_progress = || progress.note();
        let call =
            connection.call(Route::Keys, request.encode().into(), 2 * BATCH_BYTES, &note_progress);
        match until_stalled(self.cluster.settings.timeout, &progress, call).await {
            Some(Ok(reply)) => {
                let reply = self.limits.budget.reserve(reply.len() as u64)?.attach(reply);
                Ok(Option::decode(&reply).ok().flatten())
            }
            Some(Err(CallError::Overloaded(cause))) => Err(Error::Overloaded(cause)),
            _ => {
                links.target.peer.request_probe();
                Ok(None)
            }
        }
    }

    /// Of the `keys` that the turn's member has sent, returns those that belong to the turn's
    /// phase. To find orphans, this asks each key's primary whether it has the key. Returns `None`
    /// if a primary does not answer.
    async fn keys_of_turn(
        &self,
        routes: &Routes,
        turn: Turn,
        group: &GroupName,
        keys: Vec<Key>,
    ) -> Result<Option<Vec<Key>>, Error> {
        let placement = &routes.snapshot.placement;
        let mut kept = Vec::new();
        let mut questions = Vec::new();
        for key in keys {
            let hash = key_hash(key.as_bytes());
            let primary =
                placement.sole_owner(hash).or_else(|| placement.owners(hash).all.first().copied());
            let primary_elsewhere = primary.filter(|&primary| primary != turn.member_index);
            match (turn.phase, primary_elsewhere) {
                (Phase::Primaries, None) => kept.push(key),
                (Phase::Orphans, Some(primary)) => {
                    let op = Op::new(group.clone(), key, Action::Exists);
                    questions.push(self.send(routes, primary, op, hash));
                }
                (Phase::Primaries, Some(_)) | (Phase::Orphans, None) => {}
            }
        }
        for question in questions {
            match question.delivery().await {
                // The primary has the key, so the copy is no orphan.
                Delivery::Answered { outcome: Outcome::Done, .. } => {}
                Delivery::Answered { op, .. } => kept.push(op.key),
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(_) | Delivery::Unknown(_) => return Ok(None),
            }
        }
        Ok(Some(kept))
    }
}
