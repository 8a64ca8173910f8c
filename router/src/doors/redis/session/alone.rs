//! Runs the commands that overlap with no other request of their connection: those that change the
//! connection, transactions, and commands and scripts that work on several keys in one step.

use super::Session;
use crate::doors::redis::args::Args;
use crate::doors::redis::atomic::Watched;
use crate::doors::redis::connection::Connection;
use crate::doors::redis::indexes;
use crate::doors::redis::plan::{Plan, run_script};
use crate::doors::redis::reply::{Answer, Reply};
use crate::doors::redis::script::Invocation;
use crate::doors::redis::table::{Call, Control, Kind};
use ringcache_common::budget::Reservation;
use ringcache_common::pipeline::{Finished, Output};
use ringcache_common::program::metrics::Operation;
use std::sync::Arc;

impl Session<'_> {
    /// Runs `script` as an update of several keys. If ringcache refuses a script that may write, a
    /// protected group is emptied, since the script may have been about to write an index.
    pub(super) async fn run_on_several_keys(
        &self,
        script: Arc<Invocation>,
        reservation: &mut Reservation,
    ) -> Answer {
        let group = self.connection.group(self.door)?;
        let may_write = script.may_write;
        let answer = run_script(self.door, group.name_on_nodes(), script, reservation).await;
        if let Err(refusal) = &answer
            && may_write
            && refusal.is_ringcaches_own()
        {
            self.door.commands.note_refused_index(&group, &refusal.text);
        }
        answer
    }

    /// Runs a command that runs alone, and writes its reply.
    pub(super) async fn finish_alone(
        &mut self,
        call: Call,
        reservation: Option<Reservation>,
        output: &mut Output,
    ) -> Finished {
        let commands = &self.door.commands;
        let closes = matches!(call.kind, Kind::Control(Control::Quit));
        let operation = match call.kind {
            Kind::Reads(on_keys) | Kind::Writes(on_keys) => on_keys.counts_as(),
            Kind::Across(_) => Operation::Set,
            Kind::Control(Control::Exec) => Operation::Batch,
            _ => Operation::Other,
        };
        let mut reservation = reservation.unwrap_or_else(|| commands.cache.limits.budget.charge(0));
        let group = self.connection.group(self.door).ok();
        let group_at_risk =
            group.filter(|group| group.is_protected() && indexes::may_add(call.kind));
        self.tracker.note_named_keys(call.first_key().as_slice());
        let answer = match call.kind {
            Kind::Control(control) => self.run_control(control, call.args, &mut reservation).await,
            _ => self.run_as_plan(call, &mut reservation).await,
        };
        self.connection.publish();
        if let Some(group) = group_at_risk
            && let Some(refusal) = indexes::ringcaches_own_refusal_in(&answer)
        {
            commands.note_refused_index(&group, &refusal.text);
        }
        Finished { closes, ..self.reply(answer, operation, output) }
    }

    /// Runs `call` in the same way as a transaction that has only this command.
    async fn run_as_plan(&mut self, call: Call, reservation: &mut Reservation) -> Answer {
        let plan = Plan::new(self.door, self.connection.clone(), [call]);
        self.connection = plan.connection.clone();
        let replies = plan.run(Watched::new(), reservation).await?;
        Ok(replies.and_then(|mut replies| replies.pop()).unwrap_or(Reply::Null))
    }

    async fn run_control(
        &mut self,
        control: Control,
        args: Args,
        reservation: &mut Reservation,
    ) -> Answer {
        match control {
            Control::Multi => self.transaction.multi(&self.door.commands.cache.limits.budget),
            Control::Exec => self.exec(reservation).await,
            Control::Discard => self.transaction.discard(),
            Control::Watch => self.transaction.watch(self.door, &self.connection, args).await,
            // Within a transaction `UNWATCH` is queued, so no open transaction is closed here.
            Control::Unwatch => {
                self.transaction.clear();
                Ok(Reply::OK)
            }
            Control::Reset => {
                self.transaction.clear();
                self.connection = Connection::new(self.door, self.connection.client.clone());
                Ok(Reply::status("RESET"))
            }
            Control::Quit => Ok(Reply::OK),
        }
    }

    /// Runs the transaction, and counts the errors among its replies.
    async fn exec(&mut self, reservation: &mut Reservation) -> Answer {
        let replies = self.transaction.exec(self.door, &mut self.connection, reservation).await?;
        let Some(replies) = replies else { return Ok(Reply::NullArray) };
        for reply in &replies {
            if let Reply::Error(refusal) = reply {
                self.tracker.note_error(self.door, &self.connection, refusal);
            }
        }
        Ok(Reply::Array(replies))
    }
}
