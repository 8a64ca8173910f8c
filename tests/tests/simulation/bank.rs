//! Clients that move money between accounts, and the checks on what readers see.
//!
//! An account is the list of the transfers that it has taken part in, so a read says just which it has
//! had. The total is right if each transfer is in both of its accounts or in neither.

use crate::history::Moment;
use crate::router::Deployment;
use crate::scenario::Run;
use crate::world::{Straggler, World, millis};
use ringcache_common::command::Ttl;
use ringcache_common::error::Error;
use ringcache_common::ids::RouterId;
use ringcache_common::key::Key;
use ringcache_common::link::{EntryKind, Flags, GroupName, Rules};
use ringcache_common::table::{Member, Put, Step, Target, pack};
use ringcache_router::commands::{
    Commands, Draft, Drafts, Members, Need, OnMembers, Request, Response,
};
use ringcache_router::data::{GroupKey, Limits};
use ringcache_router::group::{Group, Groups};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const ACCOUNTS: usize = 5;
const GROUP: &str = "bank";
/// The longest that a router which has failed may keep a key blocked.
const LONGEST_BLOCK: Duration = Duration::from_secs(2);

/// A transfer between two accounts, or a deposit into one.
#[derive(Debug)]
struct Transfer {
    accounts: Vec<usize>,
    router: RouterId,
    start: Moment,
    /// When its client had an answer, and whether that was a success.
    end: Option<(Moment, bool)>,
}

/// A read of one account, or of all in one step.
#[derive(Debug)]
struct Read {
    start: Moment,
    end: Moment,
    /// The numbers of the transfers that each account has had.
    accounts: BTreeMap<usize, Vec<usize>>,
}

/// How an account is stored.
#[derive(Clone, Copy)]
enum Form {
    Text,
    /// A set whose members have this length, which decides how soon it stays on its node.
    Set(usize),
}

/// What a run must keep, besides never being stale.
#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// Nothing has failed, so neither may a request, and all that happens has one order.
    OneOrder,
    /// Only routers have failed. No key stays blocked, and in a protected group every total is right.
    NoLastingLocks,
    /// Anything has failed. In a protected group, the total is right in the end.
    RightInTheEnd,
}

/// All that the clients of one run have done.
pub struct Bank {
    form: Form,
    is_protected: bool,
    transfers: RefCell<Vec<Transfer>>,
    reads: RefCell<Vec<Read>>,
    errors: RefCell<Vec<Error>>,
    /// How long the slowest read of one account has taken through each router.
    longest_reads: RefCell<BTreeMap<RouterId, Duration>>,
    paused_routers: RefCell<BTreeSet<RouterId>>,
}

impl Transfer {
    fn was_acknowledged_before(&self, moment: Moment) -> bool {
        self.end.is_some_and(|(end, has_succeeded)| has_succeeded && end < moment)
    }
}

impl Bank {
    pub fn new() -> Rc<Self> {
        let form = [Form::Text, Form::Text, Form::Set(4), Form::Set(700)][fastrand::usize(..4)];
        let (transfers, reads, errors, longest_reads, paused_routers) = Default::default();
        Rc::new(Self {
            form,
            is_protected: fastrand::bool(),
            transfers,
            reads,
            errors,
            longest_reads,
            paused_routers,
        })
    }

    pub fn groups(&self) -> Groups {
        let mut group = Group::new(GROUP).unwrap();
        if self.is_protected {
            let index_keys = vec!["*".into()];
            group
                .set_rules(Rules { protects_indexes: true, index_keys, refill_window_ms: 0 })
                .unwrap();
        }
        [(GROUP.to_owned(), group)].into()
    }

    pub fn digest(&self) -> String {
        format!("{} transfers, {} reads", self.transfers.borrow().len(), self.reads.borrow().len())
    }

    /// The last read must be one of all accounts, after the faults. `living` are the routers that run by then.
    pub fn check(
        &self,
        world: &World,
        promise: Promise,
        living: &[RouterId],
    ) -> Result<(), String> {
        let (transfers, reads) = (self.transfers.borrow(), self.reads.borrow());
        for read in reads.iter() {
            let amnesty = world.history.amnesty_between(read.start, read.end);
            read.check_freshness(&transfers, amnesty, promise == Promise::OneOrder)?;
        }
        match promise {
            Promise::OneOrder => {
                reads.iter().try_for_each(|read| read.check_total(&transfers, |_| true))?;
                check_nothing_goes_back(&reads, &transfers)?;
                self.errors
                    .borrow()
                    .first()
                    .map_or(Ok(()), |it| Err(format!("a request failed: {it}")))
            }
            Promise::NoLastingLocks => {
                let mut whole = reads.iter().filter(|_| self.is_protected);
                whole.try_for_each(|read| read.check_total(&transfers, |_| true))?;
                self.check_no_read_was_blocked()
            }
            Promise::RightInTheEnd => {
                // The manual's exception: its router has died, and a node may have failed too.
                let counts = |it: &Transfer| {
                    living.contains(&it.router)
                        && world.history.amnesty_between(it.start, Moment::MAX).is_none()
                };
                let last = reads.last().filter(|_| self.is_protected);
                last.map_or(Ok(()), |read| read.check_total(&transfers, counts))
            }
        }
    }

    fn check_no_read_was_blocked(&self) -> Result<(), String> {
        // The commands of a protected group also wait for its emptying, which takes up to a lease.
        let limit =
            LONGEST_BLOCK + if self.is_protected { Duration::from_secs(1) } else { Duration::ZERO };
        let (longest, paused) = (self.longest_reads.borrow(), self.paused_routers.borrow());
        let too_long =
            longest.iter().find(|(router, took)| **took > limit && !paused.contains(router));
        too_long.map_or(Ok(()), |(_, took)| Err(format!("blocked: a read took {took:?}")))
    }
}

impl Read {
    /// An account may be lost whole, unless `keeps_all`. It never goes back, and never loses a part.
    fn check_freshness(
        &self,
        transfers: &[Transfer],
        amnesty: Option<Moment>,
        keeps_all: bool,
    ) -> Result<(), String> {
        for (account, seen) in &self.accounts {
            let mut is_seen = vec![false; transfers.len()];
            if seen.iter().any(|&number| std::mem::replace(&mut is_seen[number], true)) {
                return Err(format!("applied twice: {self:?}"));
            }
            let ends = seen.iter().filter_map(|&number| transfers[number].end.filter(|end| end.1));
            // By when the account that was read had surely been made.
            let made_by = if keeps_all { Some(0) } else { ends.map(|(end, _)| end).min() };
            let is_due = |it: &Transfer| {
                it.accounts.contains(account)
                    && it.was_acknowledged_before(self.start)
                    && Some(it.start) > amnesty
                    && made_by.is_some_and(|made| made < it.start)
            };
            let mut lacking = transfers.iter().enumerate().filter(|&(number, _)| !is_seen[number]);
            if let Some((number, transfer)) = lacking.find(|(_, it)| is_due(it)) {
                return Err(format!(
                    "lost: account {account} of {self:?} lacks {number}, {transfer:?}"
                ));
            }
        }
        Ok(())
    }

    /// Each transfer that `counts` is in both of its accounts or in neither, as far as they were read.
    fn check_total(
        &self,
        transfers: &[Transfer],
        counts: impl Fn(&Transfer) -> bool,
    ) -> Result<(), String> {
        for number in self.accounts.values().flatten().filter(|&&number| counts(&transfers[number]))
        {
            let mut read =
                transfers[*number].accounts.iter().filter_map(|it| self.accounts.get(it));
            if read.any(|seen| !seen.contains(number)) {
                return Err(format!(
                    "half: {self:?} has a part of {number}, {:?}",
                    transfers[*number]
                ));
            }
        }
        Ok(())
    }
}

/// Once a reader has seen a transfer in one account, later readers see it in both.
fn check_nothing_goes_back(reads: &[Read], transfers: &[Transfer]) -> Result<(), String> {
    let mut first_seen = vec![Moment::MAX; transfers.len()];
    for read in reads {
        for &number in read.accounts.values().flatten() {
            first_seen[number] = first_seen[number].min(read.end);
        }
    }
    for read in reads {
        // Those that were acknowledged by then are the subject of `check_freshness`.
        let is_due = |&(number, it): &(usize, &Transfer)| {
            first_seen[number] < read.start && !it.was_acknowledged_before(read.start)
        };
        for (number, transfer) in transfers.iter().enumerate().filter(is_due) {
            let mut accounts = transfer.accounts.iter().filter_map(|it| read.accounts.get(it));
            if transfer.accounts.len() > 1 && accounts.any(|seen| !seen.contains(&number)) {
                return Err(format!(
                    "half: {read:?} lacks {number}, which was seen before: {transfer:?}"
                ));
            }
        }
    }
    Ok(())
}

fn place(account: usize) -> GroupKey {
    (GroupName::new(GROUP), Key::new(format!("account-{account}")).unwrap())
}

fn numbers<'a>(words: impl Iterator<Item = &'a [u8]>) -> Vec<usize> {
    // A word is a number and then spaces, of which there may be hundreds.
    let number = |word: &[u8]| {
        let digits = word.iter().take_while(|byte| byte.is_ascii_digit());
        digits.fold(0, |number, digit| 10 * number + usize::from(digit - b'0'))
    };
    words.map(number).collect()
}

fn numbers_in_text(text: &[u8]) -> Vec<usize> {
    numbers(text.split_inclusive(|&byte| byte == b' '))
}

fn numbers_in_set(members: Members) -> Vec<usize> {
    let Members::Found(found) = members else { panic!("an account has changed its kind") };
    numbers(found.members().map(|member| member.name))
}

fn all_members() -> OnMembers {
    OnMembers { kind: EntryKind::Set, step: Step::on(Target::All(())).with_names() }
}

impl Form {
    fn need(self) -> Need {
        Need::Value(if let Self::Text = self { EntryKind::String } else { EntryKind::Set })
    }

    fn add(self, number: usize, draft: &mut Draft, limits: &Limits) {
        let Self::Set(width) = self else {
            let old = draft.value().cloned().unwrap_or_default();
            let new = [&old[..], format!("{number} ").as_bytes()].concat().into();
            // A value that keeps its expiry is written on a condition, besides its lock.
            let ttl = if number.is_multiple_of(3) { Ttl::Kept } else { Ttl::Unlimited };
            return draft.set(new, ttl, Flags::NONE);
        };
        let mut name = number.to_string().into_bytes();
        name.resize(width.max(name.len()), b' ');
        let put = Put::only_new(pack([Member::named(&name)].into_iter()).into());
        let step = Step::on(Target::Put(put));
        draft.run(&OnMembers { kind: EntryKind::Set, step }, limits).unwrap();
    }

    fn read(self, draft: &mut Draft, limits: &Limits) -> Vec<usize> {
        match self {
            Self::Text => draft.value().map(|text| numbers_in_text(text)).unwrap_or_default(),
            Self::Set(_) => numbers_in_set(draft.run(&all_members(), limits).unwrap()),
        }
    }
}

/// One client, of one router.
pub struct Teller {
    pub bank: Rc<Bank>,
    pub world: Rc<World>,
    pub commands: Rc<Commands>,
    pub router: RouterId,
}

impl Teller {
    pub async fn run(self, deployment: Rc<Deployment>) {
        while deployment.traffic.is_running.get() {
            let account = fastrand::usize(..ACCOUNTS);
            let other = (account + fastrand::usize(1..ACCOUNTS)) % ACCOUNTS;
            match fastrand::u8(..10) {
                0..4 => self.transfer(vec![account, other]).await,
                4 => self.transfer(vec![account]).await,
                5 => _ = self.read_total().await,
                _ => {
                    self.read_one(account).await;
                    self.read_one(other).await;
                }
            }
            sleep(millis(0..deployment.traffic.pause_ms)).await;
        }
    }

    fn group(&self) -> Rc<Group> {
        self.commands.group(GROUP.as_bytes()).unwrap()
    }

    async fn transfer(&self, accounts: Vec<usize>) {
        let (form, limits, group) =
            (self.bank.form, self.commands.cache.limits.clone(), self.group());
        let (number, start) = (self.bank.transfers.borrow().len(), self.world.history.now());
        let places = Vec::from_iter(accounts.iter().copied().map(place));
        self.world.note(format_args!("transfer {number} of {accounts:?} begins"));
        self.bank.transfers.borrow_mut().push(Transfer {
            accounts,
            router: self.router,
            start,
            end: None,
        });
        let result = if let [(_, key)] = &places[..] {
            let deposit =
                Request::update(async move |draft: &mut Draft| form.add(number, draft, &limits));
            self.commands.run(&group, key.clone(), deposit).await.map(drop)
        } else {
            // As in a script that finds its second key in its first.
            let (first, is_computed) = (places[0].clone(), fastrand::u8(..3) == 0);
            let edit = async move |drafts: &mut Drafts| {
                for place in &places {
                    drafts
                        .with(place, form.need(), |draft| form.add(number, draft, &limits))
                        .unwrap();
                    if is_computed && drafts.is_incomplete() {
                        return;
                    }
                }
            };
            self.commands.update_several(&group, Some(first), edit).await
        };
        self.world.note(format_args!("transfer {number}: {result:?}"));
        self.bank.transfers.borrow_mut()[number].end =
            Some((self.world.history.now(), result.is_ok()));
        self.bank.errors.borrow_mut().extend(result.err());
    }

    /// Returns whether it has succeeded.
    pub async fn read_total(&self) -> bool {
        let (form, limits, start) =
            (self.bank.form, self.commands.cache.limits.clone(), self.world.history.now());
        let edit = async move |drafts: &mut Drafts| {
            let mut read =
                |at| drafts.with(&place(at), form.need(), |draft| form.read(draft, &limits));
            BTreeMap::from_iter((0..ACCOUNTS).map(|account| (account, read(account).unwrap())))
        };
        self.note_read(start, self.commands.update_several(&self.group(), None, edit).await)
    }

    async fn read_one(&self, account: usize) {
        let (start, began) = (self.world.history.now(), Instant::now());
        let request = match self.bank.form {
            Form::Text => Request::GetAnyKind,
            Form::Set(_) => Request::Members(all_members().into()),
        };
        let seen =
            self.commands.run(&self.group(), place(account).1, request).await.map(|response| {
                match response {
                    Response::Entry(entry) => {
                        entry.map(|it| numbers_in_text(&it.value)).unwrap_or_default()
                    }
                    Response::Members(members) => numbers_in_set(members),
                    other => panic!("{other:?}"),
                }
            });
        let longest = &mut *self.bank.longest_reads.borrow_mut();
        let longest = longest.entry(self.router).or_default();
        *longest = began.elapsed().max(*longest);
        self.note_read(start, seen.map(|seen| [(account, seen)].into()));
    }

    fn note_read(&self, start: Moment, result: Result<BTreeMap<usize, Vec<usize>>, Error>) -> bool {
        let read = result.map(|accounts| Read { start, end: self.world.history.now(), accounts });
        self.world.note(format_args!("{read:?}"));
        let has_succeeded = read.is_ok();
        match read {
            Ok(read) => self.bank.reads.borrow_mut().push(read),
            Err(error) => self.bank.errors.borrow_mut().push(error),
        }
        has_succeeded
    }
}

impl Run {
    /// Holds up a write of a transfer, and may kill or pause its router meanwhile. One at a time.
    pub async fn fail_routers_during_transfers(&mut self, bank: &Bank) {
        for _ in 0..2 {
            sleep(millis(100..300)).await;
            let (world, slot) = (self.world().clone(), fastrand::usize(..self.routers.len()));
            let arrival = Instant::now() + millis(0..3000);
            world.straggler.replace(Some(Straggler { slot, arrival, batch: None }));
            let is_sent = || world.straggler.borrow().as_ref().is_some_and(|it| it.batch.is_some());
            while !is_sent() && Instant::now() < arrival {
                sleep(Duration::from_millis(2)).await;
            }
            // The other writes of the transfer may or may not be on their way by then.
            sleep(millis(0..20)).await;
            match fastrand::u8(..3) {
                0 => self.replace_router(slot),
                1 => {
                    world.note(format_args!("router {slot} pauses"));
                    bank.paused_routers.borrow_mut().insert(self.routers[slot].id);
                    self.routers[slot].suspend(&world, millis(500..2500));
                }
                _ => {}
            }
            sleep(Duration::from_secs(3)).await;
            world.straggler.take();
        }
    }

    /// Reads all accounts once the locks of failed routers have ended, and checks the run.
    pub async fn check_bank(&self, bank: &Rc<Bank>, promise: Promise) -> Result<(), String> {
        if promise != Promise::OneOrder {
            sleep(LONGEST_BLOCK).await;
            self.until_whole().await?;
        }
        let (router, world) = (&self.routers[0], self.world().clone());
        let commands = router.user(&world).commands;
        let teller = Teller { bank: bank.clone(), world, commands, router: router.id };
        if !router.tasks.spawn_local(async move { teller.read_total().await }).await.unwrap() {
            return Err(
                "blocked: the accounts cannot be read although the faults have stopped".into()
            );
        }
        bank.check(self.world(), promise, &Vec::from_iter(self.routers.iter().map(|it| it.id)))
    }
}
