//! Clients that cache as frameworks do. `pages` checks what their users see.
//!
//! They invalidate through a hash, through a counter, and by deleting a key that others refill.
//! Like many frameworks, they ignore the errors of their writes.

use crate::pages::{Application, Fill, Hit, Invalidation, REFILL_WINDOW, Subject, Time};
use crate::router::Deployment;
use crate::sabotage::Sabotage;
use crate::traffic::number;
use crate::world::{World, millis};
use bytes::Bytes;
use futures_util::future::join_all;
use ringcache_common::command::{Lookup, Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Digits, Flags, Rules};
use ringcache_common::table::{Member, Put, Step, Target, pack};
use ringcache_router::commands::{
    Commands, Draft, Effect, Leased, Members, OnMembers, Request, Response, Update,
};
use ringcache_router::group::{Group, Groups};
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const PAGES: u32 = 6;
const ROWS: u32 = 2;
/// What the group of the pages may take on a node. That is a few entries, so there is eviction.
const CAPACITY: usize = 1600;
const HOUR: Duration = Duration::from_secs(3600);

/// The groups that the clients use.
pub fn groups() -> Groups {
    let group = |name: &str, capacity, rules| {
        let mut group = Group::new(name).unwrap();
        group.capacity = capacity;
        group.set_rules(rules).unwrap();
        (name.to_owned(), group)
    };
    let protected =
        Rules { protects_indexes: true, index_keys: vec!["gen*".into()], refill_window_ms: 0 };
    let refilled = Rules { refill_window_ms: REFILL_WINDOW.as_millis() as u32, ..Rules::default() };
    [
        group("pages", Some(CAPACITY as u64), protected),
        group("rows", None, refilled),
        group("leased", None, Rules::default()),
    ]
    .into()
}

/// One client, of one router.
pub struct Framework {
    pub application: Rc<Application>,
    pub deployment: Rc<Deployment>,
    pub commands: Rc<Commands>,
}

fn key(name: impl Into<String>) -> Key {
    Key::new(name.into()).unwrap()
}

impl Framework {
    pub async fn run(self) {
        let traffic = &self.deployment.traffic;
        while traffic.is_running.get() {
            let (page, row) = (fastrand::u32(..PAGES), fastrand::u32(..ROWS));
            // Any error ends the step, except where it is ignored on purpose.
            let _ = match fastrand::u8(..40) {
                0..10 => self.view_tagged(page).await,
                10 => self.invalidate_tagged().await,
                11..17 => self.view_counted(page).await,
                17 if traffic.has_unrepeatable_writes => self.invalidate_counted().await,
                18 => self.crowd_out().await,
                19..27 => self.view_refilled(row).await,
                27 | 28 => self.delete(Subject::Refilled(row), "rows", row).await,
                29..36 => self.view_leased(row).await,
                36..38 => self.delete(Subject::Leased(row), "leased", row).await,
                _ => Ok(()),
            };
            sleep(millis(0..traffic.pause_ms)).await;
        }
    }

    fn world(&self) -> &World {
        &self.deployment.world
    }

    fn now(&self) -> Time {
        Time { moment: self.world().history.now(), clock: Instant::now() }
    }

    fn group(&self, name: &str) -> Rc<Group> {
        let mut group = self.commands.group(name.as_bytes()).unwrap();
        if self.world().sabotage == Sabotage::SilentRefusals && group.is_protected() {
            Rc::make_mut(&mut group).set_rules(Rules::default()).unwrap();
        }
        group
    }

    async fn write(
        &self,
        group: &str,
        key: Key,
        write: Write,
        only_if: Condition,
    ) -> Result<Written, Error> {
        self.commands
            .run(&self.group(group), key, Request::Write(write, only_if))
            .await?
            .into_written()
    }

    async fn get(&self, group: &str, key: Key) -> Result<Lookup, Error> {
        self.commands.run(&self.group(group), key, Request::Get).await?.into_lookup()
    }

    /// Returns whether the read that began at `start` was a hit.
    fn note_if_hit(&self, start: Time, lookup: Lookup) -> bool {
        let Some(value) = lookup.into_value() else { return false };
        let hit = Hit { start, end: self.now().moment, fill: number(&value.bytes) as usize };
        self.world().note(format_args!("{hit:?}"));
        self.application.hits.borrow_mut().push(hit);
        true
    }

    /// Reads the database, which takes up to `most_ms`, and has `store` store the value.
    async fn fill(
        &self,
        subject: Subject,
        start: Time,
        most_ms: u64,
        store: impl AsyncFnOnce(Bytes) -> Result<Written, Error>,
    ) -> Result<(), Error> {
        let fills = &self.application.fills;
        let own = fills.borrow().len();
        fills.borrow_mut().push(Fill {
            subject,
            start,
            loaded: self.now().moment,
            stored: None,
            ended: None,
        });
        sleep(millis(0..most_ms)).await;
        // The zeros make it large enough to be evicted.
        let result = store(format!("{own:0>200}").into()).await;
        self.world()
            .note(format_args!("fill {own} of {subject:?} from #{}: {result:?}", start.moment));
        fills.borrow_mut()[own].stored = Some(self.now()).filter(|_| result.is_ok());
        fills.borrow_mut()[own].ended = Some(Instant::now());
        Ok(())
    }

    fn note_invalidation(&self, subject: Subject, start: Time) {
        let invalidation = Invalidation { subject, start: start.moment, end: self.now().moment };
        self.world().note(format_args!("{invalidation:?}"));
        self.application.invalidations.borrow_mut().push(invalidation);
    }

    async fn store_page(&self, key: Key, value: Bytes) -> Result<Written, Error> {
        self.write("pages", key, Write::set(value, Ttl::For(HOUR)), Condition::Always).await
    }

    fn on_index(&self, step: Step) -> OnMembers {
        OnMembers { kind: self.application.index_kind, step }
    }

    async fn view_tagged(&self, page: u32) -> Result<(), Error> {
        let (start, page_key) = (self.now(), key(format!("page-{page}")));
        if self.note_if_hit(start, self.get("pages", page_key.clone()).await?) {
            return Ok(());
        }
        let is_too_large = self.application.has_large_indexes && fastrand::u8(..60) == 0;
        let (start, width) = (self.now(), if is_too_large { CAPACITY * 4 / 5 } else { 1 });
        let name = format!("{page:0>width$}");
        let members = pack([Member::named(name.as_bytes())].into_iter()).into();
        let add = self.on_index(Step::on(Target::Put(Put::only_new(members))));
        let (group, limits) = (self.group("pages"), self.commands.cache.limits.clone());
        let is_in_place = fastrand::bool();
        let again = Request::<()>::Members(add.clone().into());
        let request = match is_in_place {
            true => Request::Members(add.into()),
            // As beside an older node.
            false => {
                let edit = async move |draft: &mut Draft| drop(draft.run(&add, &limits).unwrap());
                Request::Update(Update::new(edit).with_effect(Effect::Sets))
            }
        };
        let first = self.commands.start(&group, key("tag"), request, None);
        // Frameworks pipeline the edits of an index, so that several are in doubt when a node fails.
        let second = (is_in_place && page.is_multiple_of(2))
            .then(|| self.commands.start(&group, key("tag"), again, Some(&first)));
        let ignored = self.commands.finish(first).await;
        if let Some(second) = second {
            let _ = self.commands.finish(second).await;
        }
        self.world()
            .note(format_args!("page {page} is listed from #{}: {ignored:?}", start.moment));
        self.fill(Subject::Tagged, start, 100, async |value| self.store_page(page_key, value).await)
            .await
    }

    async fn invalidate_tagged(&self) -> Result<(), Error> {
        let start = self.now();
        let all = Request::Members(self.on_index(Step::on(Target::All(())).with_names()).into());
        let Response::Members(Members::Found(listed)) =
            self.commands.run(&self.group("pages"), key("tag"), all).await?
        else {
            panic!("the index has changed its kind");
        };
        let delete = |page| {
            self.write("pages", key(format!("page-{page}")), Write::Delete, Condition::Always)
        };
        let deletes = join_all(listed.members().map(|page| number(page.name)).map(delete)).await;
        deletes.into_iter().try_for_each(|result| result.map(drop))?;
        self.note_invalidation(Subject::Tagged, start);
        Ok(())
    }

    async fn view_counted(&self, page: u32) -> Result<(), Error> {
        let start = self.now();
        let counter = self.get("pages", key("generation")).await?.into_value();
        let page_key =
            key(format!("page-{}-of-{}", page % 2, counter.map_or(0, |it| number(&it.bytes))));
        if self.note_if_hit(start, self.get("pages", page_key.clone()).await?) {
            return Ok(());
        }
        self.fill(Subject::Counted, start, 100, async |value| {
            self.store_page(page_key, value).await
        })
        .await
    }

    async fn invalidate_counted(&self) -> Result<(), Error> {
        let (start, raise) =
            (self.now(), Write::Increment { by: 1, digits: Digits::Canonical, ttl: None });
        self.application.unanswered.borrow_mut().push(start.moment);
        let result = self.write("pages", key("generation"), raise, Condition::Always).await;
        self.application.unanswered.borrow_mut().retain(|&other| other != start.moment);
        if result.is_err() {
            self.application.failed_increments.borrow_mut().push(start.moment..self.now().moment);
        }
        result?;
        self.note_invalidation(Subject::Counted, start);
        Ok(())
    }

    /// Stores so many other entries that some node evicts all that it may.
    async fn crowd_out(&self) -> Result<(), Error> {
        let store =
            |n| self.store_page(key(format!("other-{n}")), vec![0; CAPACITY * 2 / 5].into());
        join_all((0..6).map(|_| store(fastrand::u8(..)))).await;
        Ok(())
    }

    async fn view_refilled(&self, row: u32) -> Result<(), Error> {
        let (start, row_key) = (self.now(), key(row.to_string()));
        if self.note_if_hit(start, self.get("rows", row_key.clone()).await?) {
            return Ok(());
        }
        let may_add = self.deployment.traffic.has_unrepeatable_writes && fastrand::bool();
        let condition = if may_add { Condition::Absent } else { Condition::Always };
        let store = async |value| {
            self.write("rows", row_key, Write::set(value, Ttl::For(HOUR)), condition).await
        };
        self.fill(Subject::Refilled(row), start, 700, store).await
    }

    async fn view_leased(&self, row: u32) -> Result<(), Error> {
        let (start, row_key) = (self.now(), key(row.to_string()));
        let permit = match self
            .commands
            .lease(&self.group("leased"), row_key.clone(), millis(100..400))
            .await?
        {
            Leased::Granted(permit) => permit,
            Leased::Found(lookup) => {
                self.note_if_hit(start, lookup);
                return Ok(());
            }
        };
        let fill = |value| Write::Fill { value, ttl: None, flags: Flags::NONE, permit };
        let store =
            async |value| self.write("leased", row_key, fill(value), Condition::Always).await;
        self.fill(Subject::Leased(row), start, 150, store).await
    }

    async fn delete(&self, subject: Subject, group: &str, row: u32) -> Result<(), Error> {
        let start = self.now();
        self.write(group, key(row.to_string()), Write::Delete, Condition::Always).await?;
        self.note_invalidation(subject, start);
        Ok(())
    }
}
