//! Encodes and decodes the messages of probes, scans and key listings. They are rare enough to go
//! through prost.

use super::{Malformed, Message, level_from, nonzero};
use crate::ids::{BootId, Epoch, RouterId, Serial, Timestamp};
use crate::key::Key;
use crate::link::{
    Assignment, Control, Cursor, EntryKind, GroupBudget, GroupName, KeyList, ListKeys, Report,
    Scan, Status,
};
use crate::ranges::Ranges;
use bytes::Bytes;
use prost::Message as _;

/// Every status carries this name, by which a router tells a node from any other server that
/// answers 200.
const PRODUCT: &str = "ringcache-node";

/// The messages with the fields that they have on the wire. `link.proto` describes each field.
mod flat {
    use crate::link::{Rules, Sizing, Stats};
    use bytes::Bytes;
    use std::collections::BTreeMap;

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Control {
        #[prost(fixed64, tag = "1")]
        pub router: u64,
        #[prost(fixed64, tag = "2")]
        pub epoch: u64,
        #[prost(fixed64, tag = "3")]
        pub boot: u64,
        #[prost(message, optional, tag = "4")]
        pub assignment: Option<Assignment>,
        #[prost(message, optional, tag = "5")]
        pub report: Option<Report>,
        #[prost(bool, tag = "6")]
        pub wants_stats: bool,
        #[prost(message, repeated, tag = "7")]
        pub budgets: Vec<GroupBudget>,
        #[prost(uint64, tag = "8")]
        pub level: u64,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct GroupBudget {
        #[prost(bytes = "bytes", tag = "1")]
        pub group: Bytes,
        #[prost(uint64, tag = "2")]
        pub bytes: u64,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Assignment {
        #[prost(fixed64, tag = "1")]
        pub from_epoch: u64,
        #[prost(bytes = "bytes", tag = "2")]
        pub view: Bytes,
        #[prost(fixed32, repeated, tag = "3")]
        pub keep: Vec<u32>,
        #[prost(bytes = "bytes", repeated, tag = "4")]
        pub emptied: Vec<Bytes>,
        #[prost(fixed64, repeated, tag = "5")]
        pub reporters: Vec<u64>,
        #[prost(uint32, optional, tag = "6")]
        pub serial: Option<u32>,
        #[prost(btree_map = "string, message", tag = "7")]
        pub rules: BTreeMap<String, Rules>,
        #[prost(bytes = "bytes", repeated, tag = "8")]
        pub without_indexes: Vec<Bytes>,
        #[prost(uint32, tag = "9")]
        pub lease_ms: u32,
        #[prost(fixed32, repeated, tag = "10")]
        pub gained: Vec<u32>,
        #[prost(bool, tag = "11")]
        pub keeps_permits: bool,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Report {
        #[prost(fixed64, repeated, tag = "1")]
        pub missed: Vec<u64>,
        #[prost(bool, tag = "2")]
        pub anything: bool,
        #[prost(bytes = "bytes", repeated, tag = "3")]
        pub only_groups: Vec<Bytes>,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Status {
        #[prost(string, tag = "1")]
        pub product: String,
        #[prost(fixed64, tag = "2")]
        pub boot: u64,
        #[prost(fixed64, tag = "3")]
        pub epoch: u64,
        #[prost(bytes = "bytes", tag = "4")]
        pub view: Bytes,
        #[prost(bool, tag = "5")]
        pub awaits_reports: bool,
        #[prost(fixed64, tag = "6")]
        pub clock: u64,
        #[prost(fixed64, tag = "7")]
        pub previous_router: u64,
        #[prost(message, optional, tag = "8")]
        pub stats: Option<Stats>,
        #[prost(btree_map = "string, message", tag = "9")]
        pub groups: BTreeMap<String, Stats>,
        #[prost(bool, tag = "10")]
        pub is_in_use: bool,
        #[prost(uint64, tag = "11")]
        pub level: u64,
        #[prost(bool, tag = "12")]
        pub is_forgetting: bool,
        #[prost(fixed64, tag = "13")]
        pub resumes: u64,
        #[prost(bytes = "bytes", repeated, tag = "14")]
        pub abandoned: Vec<Bytes>,
        #[prost(message, optional, tag = "15")]
        pub sizing: Option<Sizing>,
        #[prost(uint64, optional, tag = "16")]
        pub uptime_ms: Option<u64>,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Cursor {
        #[prost(bytes = "bytes", tag = "1")]
        pub group: Bytes,
        #[prost(fixed64, tag = "2")]
        pub position: u64,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct Scan {
        #[prost(fixed64, tag = "1")]
        pub epoch: u64,
        #[prost(fixed64, tag = "2")]
        pub boot: u64,
        #[prost(fixed64, tag = "3")]
        pub clock: u64,
        #[prost(fixed32, repeated, tag = "4")]
        pub ranges: Vec<u32>,
        #[prost(message, required, tag = "5")]
        pub cursor: Cursor,
        #[prost(uint64, tag = "6")]
        pub level: u64,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct ListKeys {
        #[prost(fixed64, tag = "1")]
        pub epoch: u64,
        #[prost(fixed64, tag = "2")]
        pub boot: u64,
        #[prost(message, required, tag = "3")]
        pub cursor: Cursor,
        #[prost(uint32, tag = "4")]
        pub count: u32,
        #[prost(uint32, tag = "5")]
        pub kind: u32,
        #[prost(uint64, optional, tag = "6")]
        pub least_size: Option<u64>,
    }

    #[derive(Clone, PartialEq, prost::Message)]
    pub struct KeyList {
        #[prost(bool, tag = "1")]
        pub accepted: bool,
        #[prost(bytes = "bytes", repeated, tag = "2")]
        pub keys: Vec<Bytes>,
        #[prost(fixed64, tag = "3")]
        pub next: u64,
        #[prost(uint64, repeated, tag = "4")]
        pub sizes: Vec<u64>,
    }
}

impl Message for Control {
    fn encode(&self) -> Vec<u8> {
        let budget = |budget: &GroupBudget| flat::GroupBudget {
            group: budget.group.0.clone(),
            bytes: budget.bytes.unwrap_or(0),
        };
        let report = |report: &Report| match report {
            Report::Known { keys, groups } => flat::Report {
                missed: keys.clone(),
                // A node up to version 0.3 drops `only_groups`, and then forgets everything.
                anything: !groups.is_empty(),
                only_groups: groups.iter().map(|group| group.0.clone()).collect(),
            },
            Report::Anything => flat::Report { anything: true, ..flat::Report::default() },
        };
        let flat = flat::Control {
            router: self.router.unwrap_or_default().0,
            epoch: self.epoch.0,
            boot: self.boot.unwrap_or_default().0,
            assignment: self.assignment.as_ref().map(flat::Assignment::from),
            report: self.report.as_ref().map(report),
            wants_stats: self.wants_stats,
            budgets: self.budgets.iter().map(budget).collect(),
            level: self.level as u64,
        };
        flat.encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let flat = flat::Control::decode(bytes.clone())?;
        let budget = |flat::GroupBudget { group, bytes }| GroupBudget {
            group: GroupName(group),
            bytes: nonzero(bytes),
        };
        let report = |flat::Report { missed: keys, anything, only_groups }| {
            if anything && only_groups.is_empty() {
                return Report::Anything;
            }
            Report::Known { keys, groups: only_groups.into_iter().map(GroupName).collect() }
        };
        Ok(Self {
            router: nonzero(flat.router).map(RouterId),
            epoch: Epoch(flat.epoch),
            boot: nonzero(flat.boot).map(BootId),
            assignment: flat.assignment.map(Assignment::from),
            report: flat.report.map(report),
            wants_stats: flat.wants_stats,
            budgets: flat.budgets.into_iter().map(budget).collect(),
            level: level_from(flat.level),
        })
    }
}

impl From<&Assignment> for flat::Assignment {
    fn from(assignment: &Assignment) -> Self {
        Self {
            from_epoch: assignment.from.0,
            view: assignment.view.clone(),
            keep: bounds_of(&assignment.keep),
            emptied: assignment.emptied.iter().map(|group| group.0.clone()).collect(),
            reporters: assignment.reporters.iter().map(|router| router.0).collect(),
            serial: assignment.serial.map(|serial| serial.0),
            rules: assignment.rules.clone(),
            without_indexes: assignment
                .without_indexes
                .iter()
                .map(|group| group.0.clone())
                .collect(),
            lease_ms: assignment.lease_ms,
            gained: bounds_of(&assignment.gained),
            keeps_permits: assignment.keeps_permits,
        }
    }
}

impl From<flat::Assignment> for Assignment {
    fn from(flat: flat::Assignment) -> Self {
        Self {
            from: Epoch(flat.from_epoch),
            view: flat.view,
            keep: ranges_from(&flat.keep),
            emptied: flat.emptied.into_iter().map(GroupName).collect(),
            reporters: flat.reporters.into_iter().map(RouterId).collect(),
            serial: flat.serial.map(Serial),
            rules: flat.rules,
            without_indexes: flat.without_indexes.into_iter().map(GroupName).collect(),
            lease_ms: flat.lease_ms,
            gained: ranges_from(&flat.gained),
            keeps_permits: flat.keeps_permits,
        }
    }
}

impl Message for Status {
    fn encode(&self) -> Vec<u8> {
        let flat = flat::Status {
            product: PRODUCT.into(),
            boot: self.boot.0,
            epoch: self.epoch.0,
            view: self.view.clone(),
            awaits_reports: self.awaits_reports,
            clock: self.clock.0,
            previous_router: self.previous_router.unwrap_or_default().0,
            stats: self.stats,
            groups: self.groups.clone(),
            sizing: self.sizing,
            uptime_ms: self.uptime_ms,
            is_in_use: self.is_in_use,
            level: self.level as u64,
            is_forgetting: self.is_forgetting,
            resumes: self.resumes.unwrap_or_default().0,
            abandoned: self.abandoned.iter().map(|group| group.0.clone()).collect(),
        };
        flat.encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let flat = flat::Status::decode(bytes.clone())?;
        if flat.product != PRODUCT || flat.boot == 0 {
            return Err(Malformed::Encoding);
        }
        Ok(Self {
            boot: BootId(flat.boot),
            epoch: Epoch(flat.epoch),
            view: flat.view,
            awaits_reports: flat.awaits_reports,
            clock: Timestamp(flat.clock),
            previous_router: nonzero(flat.previous_router).map(RouterId),
            is_in_use: flat.is_in_use,
            level: level_from(flat.level),
            is_forgetting: flat.is_forgetting,
            resumes: nonzero(flat.resumes).map(BootId),
            abandoned: flat.abandoned.into_iter().map(GroupName).collect(),
            stats: flat.stats,
            groups: flat.groups,
            sizing: flat.sizing,
            uptime_ms: flat.uptime_ms,
        })
    }
}

impl Message for Scan {
    fn encode(&self) -> Vec<u8> {
        let flat = flat::Scan {
            epoch: self.epoch.0,
            boot: self.boot.0,
            clock: self.clock.0,
            ranges: bounds_of(&self.ranges),
            cursor: (&self.cursor).into(),
            level: self.level as u64,
        };
        flat.encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let flat = flat::Scan::decode(bytes.clone())?;
        Ok(Self {
            epoch: Epoch(flat.epoch),
            boot: BootId(flat.boot),
            clock: Timestamp(flat.clock),
            ranges: ranges_from(&flat.ranges),
            cursor: flat.cursor.into(),
            level: level_from(flat.level),
        })
    }
}

impl Message for ListKeys {
    fn encode(&self) -> Vec<u8> {
        let kind = match self.kind {
            None => 0,
            Some(EntryKind::String) => 1,
            Some(EntryKind::Hash) => 2,
            Some(EntryKind::Set) => 3,
            Some(EntryKind::SortedSet) => 4,
        };
        let flat = flat::ListKeys {
            epoch: self.epoch.0,
            boot: self.boot.0,
            cursor: (&self.cursor).into(),
            count: self.count,
            kind,
            least_size: self.least_size,
        };
        flat.encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let flat::ListKeys { epoch, boot, cursor, count, kind, least_size } =
            flat::ListKeys::decode(bytes.clone())?;
        let kind = match kind {
            0 => None,
            1 => Some(EntryKind::String),
            2 => Some(EntryKind::Hash),
            3 => Some(EntryKind::Set),
            4 => Some(EntryKind::SortedSet),
            _ => return Err(Malformed::Encoding),
        };
        Ok(Self {
            epoch: Epoch(epoch),
            boot: BootId(boot),
            cursor: cursor.into(),
            count,
            kind,
            least_size,
        })
    }
}

/// `None` means that the node has refused the call.
impl Message for Option<KeyList> {
    fn encode(&self) -> Vec<u8> {
        let Some(KeyList { keys, sizes, next }) = self else { return Vec::new() };
        let keys = keys.iter().cloned().map(Key::into_bytes).collect();
        flat::KeyList { accepted: true, keys, next: next.unwrap_or(0), sizes: sizes.clone() }
            .encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let flat::KeyList { accepted, keys, next, sizes } = flat::KeyList::decode(bytes.clone())?;
        let keys = keys
            .into_iter()
            .map(Key::new)
            .collect::<Result<_, _>>()
            .map_err(|_| Malformed::Encoding)?;
        Ok(accepted.then_some(KeyList { keys, sizes, next: nonzero(next) }))
    }
}

impl Message for Cursor {
    fn encode(&self) -> Vec<u8> {
        flat::Cursor::from(self).encode_to_vec()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        Ok(flat::Cursor::decode(bytes.clone())?.into())
    }
}

impl From<&Cursor> for flat::Cursor {
    fn from(cursor: &Cursor) -> Self {
        Self { group: cursor.group.0.clone(), position: cursor.position }
    }
}

impl From<flat::Cursor> for Cursor {
    fn from(flat: flat::Cursor) -> Self {
        Self { group: GroupName(flat.group), position: flat.position }
    }
}

/// Returns the first and the last hash of each range, as one flat list.
fn bounds_of(ranges: &Ranges) -> Vec<u32> {
    ranges.as_slice().iter().flat_map(|&(first, last)| [first, last]).collect()
}

/// Decodes what [`bounds_of`] has encoded. A pair in the wrong order, or an odd number at the end,
/// is ignored.
fn ranges_from(bounds: &[u32]) -> Ranges {
    bounds.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect()
}
