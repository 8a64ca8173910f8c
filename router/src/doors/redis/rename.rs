//! `RENAME`, `RENAMENX` and `COPY`, which read one key and write another.

use super::RedisDoor;
use super::args::Args;
use super::connection::{Connection, select};
use super::reply::{Answer, Refusal, Reply};
use crate::commands::{Commands, Location, Request, Transfer, Transferred};

#[derive(Clone, Copy, PartialEq)]
pub enum OnTwoKeys {
    Rename,
    RenameIfAbsent,
    Copy,
}

impl OnTwoKeys {
    /// Reads `source destination`, and the `[DB n] [REPLACE]` of a copy.
    pub fn read(
        self,
        door: &RedisDoor,
        connection: &Connection,
        args: &mut Args,
    ) -> Result<Transfer, Refusal> {
        let from = Location { group: connection.group(door)?, key: args.key()? };
        let (key, mut target) = (args.key()?, connection.clone());
        let mut may_replace = self == Self::Rename;
        while let Some(option) = args.option() {
            match option.as_str() {
                "REPLACE" => may_replace = true,
                "DB" => drop(select(door, &mut target, args)?),
                _ => return Err(Refusal::syntax()),
            }
        }
        let to = Location { group: target.group(door)?, key };
        Ok(Transfer { from, to, may_replace, is_a_move: self != Self::Copy })
    }

    pub async fn run(self, commands: &Commands, transfer: &Transfer) -> Answer {
        let Transfer { from, to, .. } = transfer;
        let transferred = if from.key != to.key || from.group.name != to.group.name {
            commands.transfer(transfer).await?
        } else if self == Self::Copy {
            return Err(Refusal::new("source and destination objects are the same"));
        } else {
            let found = commands.run(&from.group, from.key.clone(), Request::Describe).await?;
            found.into_description()?.map_or(Transferred::NoValue, |_| Transferred::Occupied)
        };
        match (self, transferred) {
            (Self::Rename | Self::RenameIfAbsent, Transferred::NoValue) => {
                Err(Refusal::new("no such key"))
            }
            (Self::Rename, _) => Ok(Reply::OK),
            (_, transferred) => Ok(Reply::yes_or_no(transferred == Transferred::Done)),
        }
    }
}
