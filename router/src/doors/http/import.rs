//! `POST /admin/import`, which takes the entries that `ringcache-router import` has read.

use crate::commands::{Commands, Imported};
use crate::group::Group;
use crate::import_format::{self, Failure, Receipt};
use actix_web::HttpResponse;
use ringcache_common::error::Error;
use ringcache_common::http::keys::{bad_parameter, pairs};
use ringcache_common::http::{Exchange, Refusal};
use ringcache_common::ids::Serial;
use ringcache_common::key::unescape;
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::metrics::Ending;
use ringcache_common::units::parse_duration;

/// Roughly what an entry takes in memory while its request runs.
const PARCEL_BYTES: u64 = 512;

pub async fn answer(
    commands: &Commands,
    exchange: &mut Exchange<'_>,
) -> Result<HttpResponse, Refusal> {
    exchange.expect("POST")?;
    let (mut group, mut max_ttl, mut since) =
        (commands.group(DEFAULT_GROUP.as_bytes())?, None, None);
    for (name, value) in pairs(exchange.request.query_string()) {
        match name {
            "group" => group = commands.group(&unescape(value)?)?,
            "database" => {
                let numbered = value.parse().ok().and_then(|number| commands.database(number));
                // On a router with no Redis port, the default group has no number.
                let numbered = numbered.or((value == "0").then_some(group));
                let cause = "no group has this number; name one with --group";
                group = numbered.ok_or_else(|| bad_parameter(name, cause))?
            }
            "max_ttl" => {
                max_ttl = Some(parse_duration(value).map_err(|cause| bad_parameter(name, &cause))?)
            }
            "since" => {
                since = Some(Serial(
                    value.parse().map_err(|_| bad_parameter(name, "expected a number"))?,
                ))
            }
            _ => {
                let cause = "unknown; the parameters are group, database, max_ttl and since";
                return Err(bad_parameter(name, cause));
            }
        }
    }
    let limits = &commands.cache.limits;
    let body = exchange.body(import_format::MAX_BYTES + limits.max_value, "an import").await?;
    let parcels = import_format::decode(&body)?;
    // Collections are built beside the body.
    let _held = limits.budget.reserve(parcels.len() as u64 * PARCEL_BYTES + body.len() as u64)?;
    let placement = commands.cache.cluster.snapshot().placement.clone();
    if group.is_protected()
        && since.is_some_and(|since| placement.view.has_emptied(&group.name, since))
    {
        return Err(emptied(&group, "the events on the status page say why"));
    }
    let mut receipt = Receipt {
        group: group.name.clone(),
        is_protected: group.is_protected(),
        view_serial: placement.view.serial().0,
        max_value: limits.max_value,
        copied: 0,
        already_here: 0,
        failures: Vec::new(),
    };
    for (at, result) in commands.import(&group, &parcels, max_ttl).await.into_iter().enumerate() {
        match result {
            Ok(Imported::Copied) => receipt.copied += 1,
            Ok(Imported::WasHere) => receipt.already_here += 1,
            Err(error) if parcels[at].is_an_index_in(&group) => {
                commands.note_refused_index(&group, &error);
                return Err(emptied(&group, &format!("an index could not be stored ({error})")));
            }
            Err(error) => {
                let may_work_later = Ending::from(&error) == Ending::Unavailable;
                receipt.failures.push(Failure { at, cause: error.to_string(), may_work_later })
            }
        }
    }
    Ok(HttpResponse::Ok().json(receipt))
}

fn emptied(group: &Group, cause: &str) -> Refusal {
    Error::Conflict(format!("the protected group {} has been emptied: {cause}", group.name)).into()
}
