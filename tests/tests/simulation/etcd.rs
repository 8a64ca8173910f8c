//! A stand-in for etcd: one linearizable register, and routers' registrations.

use crate::world::millis;
use futures_util::future::LocalBoxFuture;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_router::cluster::etcd::{self, Registration, Stored, Swap};
use ringcache_router::cluster::view::View;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

#[derive(Default)]
pub struct Etcd {
    pub view: RefCell<Option<View>>,
    /// Until when the router in each slot cannot reach it.
    pub cuts: RefCell<BTreeMap<usize, Instant>>,
    /// Each live router, oldest first, and the end of its registration.
    registered: RefCell<Vec<(RouterId, Instant)>>,
    changed: Notify,
}

pub struct Session {
    pub etcd: Rc<Etcd>,
    pub slot: usize,
    pub router: RouterId,
    /// The epoch that it last read.
    pub seen: Cell<Epoch>,
}

impl Session {
    fn is_cut(&self) -> bool {
        self.etcd.cuts.borrow().get(&self.slot).is_some_and(|&until| Instant::now() < until)
    }

    async fn travel(&self) -> Result<(), String> {
        sleep(millis(1..4)).await;
        if self.is_cut() {
            sleep(millis(0..1000)).await;
            return Err("etcd is unreachable".into());
        }
        Ok(())
    }

    fn epoch(&self) -> Epoch {
        self.etcd.view.borrow().as_ref().map_or(Epoch::default(), |view| view.epoch)
    }
}

impl etcd::Etcd for Session {
    fn read(
        &self,
        known_epoch: Epoch,
        registration: Registration,
    ) -> LocalBoxFuture<'_, Result<Stored, String>> {
        Box::pin(async move {
            self.travel().await?;
            let stored = {
                let (now, mut registered) = (Instant::now(), self.etcd.registered.borrow_mut());
                let until = now + Duration::from_secs(5);
                registered.retain(|&(_, until)| now < until);
                match registered.iter_mut().find(|(router, _)| *router == self.router) {
                    _ if registration == Registration::LetLapse => {}
                    Some(entry) => entry.1 = until,
                    None => registered.push((self.router, until)),
                }
                let view = self
                    .etcd
                    .view
                    .borrow()
                    .as_ref()
                    .filter(|view| view.epoch != known_epoch)
                    .cloned();
                Stored {
                    other_routers: Default::default(),
                    epoch: self.epoch(),
                    view,
                    routers: registered.iter().map(|&(router, _)| router).collect(),
                }
            };
            self.seen.set(stored.epoch);
            self.travel().await.map(|()| stored)
        })
    }

    fn swap<'a>(
        &'a self,
        expected: Epoch,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<Swap, String>> {
        Box::pin(async move {
            self.travel().await?;
            let wins = self.epoch() == expected;
            if wins {
                self.etcd.view.replace(Some(view.clone()));
                self.etcd.changed.notify_waiters();
            }
            self.travel().await.map(|()| if wins { Swap::Won } else { Swap::Lost })
        })
    }

    fn changed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async move {
            while self.is_cut() || self.seen.get() == self.epoch() {
                self.etcd.changed.notified().await;
            }
        })
    }
}
