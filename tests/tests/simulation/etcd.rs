//! A stand-in for etcd: one linearizable register, and routers' leases.

use crate::world::millis;
use futures_util::future::LocalBoxFuture;
use ringcache_router::cluster::view::View;
use ringcache_router::net::{Registry, Stored};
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
    /// Each live router, oldest first, and the end of its lease.
    leases: RefCell<Vec<(u64, Instant)>>,
    changed: Notify,
}

pub struct Session {
    pub etcd: Rc<Etcd>,
    pub slot: usize,
    pub router: u64,
    /// The epoch that it last read.
    pub seen: Cell<u64>,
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

    fn epoch(&self) -> u64 {
        self.etcd.view.borrow().as_ref().map_or(0, |view| view.epoch)
    }
}

impl Registry for Session {
    fn read(&self, known_epoch: u64, stay: bool) -> LocalBoxFuture<'_, Result<Stored, String>> {
        Box::pin(async move {
            self.travel().await?;
            let stored = {
                let (now, mut leases) = (Instant::now(), self.etcd.leases.borrow_mut());
                let until = now + Duration::from_secs(5);
                leases.retain(|&(_, until)| now < until);
                match leases.iter_mut().find(|(router, _)| *router == self.router) {
                    _ if !stay => {}
                    Some(lease) => lease.1 = until,
                    None => leases.push((self.router, until)),
                }
                let view = self
                    .etcd
                    .view
                    .borrow()
                    .as_ref()
                    .filter(|view| view.epoch != known_epoch)
                    .cloned();
                Stored {
                    epoch: self.epoch(),
                    view,
                    routers: leases.iter().map(|&(router, _)| router).collect(),
                }
            };
            self.seen.set(stored.epoch);
            self.travel().await.map(|()| stored)
        })
    }

    fn swap<'a>(
        &'a self,
        expected: u64,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<bool, String>> {
        Box::pin(async move {
            self.travel().await?;
            let wins = self.epoch() == expected;
            if wins {
                self.etcd.view.replace(Some(view.clone()));
                self.etcd.changed.notify_waiters();
            }
            self.travel().await.map(|()| wins)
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
