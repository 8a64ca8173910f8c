//! `POST /admin/import`, which stores the entries that `ringcache-router import` has read from
//! another server. [`import_format`] describes the body and the reply.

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
use std::rc::Rc;
use std::time::Duration;

/// About how much memory each entry takes while its request runs.
const ENTRY_BYTES: u64 = 512;

/// The query parameters of an import.
struct Parameters {
    group: Rc<Group>,
    /// The longest TTL that an imported entry gets.
    max_ttl: Option<Duration>,
    /// The serial number of the view at the start of the import. If the group is protected and has
    /// been emptied since, the request is refused: its entries would lack the indexes that earlier
    /// requests have stored.
    since: Option<Serial>,
}

impl Parameters {
    fn parse(query: &str, commands: &Commands) -> Result<Self, Refusal> {
        let mut group = commands.group(DEFAULT_GROUP.as_bytes())?;
        let mut max_ttl = None;
        let mut since = None;
        for (name, value) in pairs(query) {
            let bad = |cause: &str| bad_parameter(name, cause);
            match name {
                "group" => group = commands.group(&unescape(value)?)?,
                "database" => {
                    let numbered = value.parse().ok().and_then(|number| commands.database(number));
                    // On a router with no Redis port, the default group has no number. It still
                    // takes the entries of database 0.
                    let numbered = numbered.or((value == "0").then_some(group));
                    let cause = "no group has this number; name one with --group";
                    group = numbered.ok_or_else(|| bad(cause))?
                }
                "max_ttl" => max_ttl = Some(parse_duration(value).map_err(|cause| bad(&cause))?),
                "since" => {
                    since = Some(Serial(value.parse().map_err(|_| bad("expected a number"))?))
                }
                _ => {
                    return Err(bad(
                        "unknown; the parameters are group, database, max_ttl and since",
                    ));
                }
            }
        }
        Ok(Self { group, max_ttl, since })
    }
}

/// Answers `POST /admin/import`. An entry that cannot be stored is listed in the reply. But if that
/// entry is an index of a protected group, the group is emptied and the whole request fails.
pub async fn answer(
    commands: &Commands,
    exchange: &mut Exchange<'_>,
) -> Result<HttpResponse, Refusal> {
    exchange.expect("POST")?;
    let Parameters { group, max_ttl, since } =
        Parameters::parse(exchange.request.query_string(), commands)?;
    let limits = &commands.cache.limits;
    let body = exchange.body(import_format::MAX_BYTES + limits.max_value, "an import").await?;
    let entries = import_format::decode(&body)?;
    // The body's size is reserved a second time, since each collection is built anew while the body
    // is still in memory.
    let _reservation =
        limits.budget.reserve(entries.len() as u64 * ENTRY_BYTES + body.len() as u64)?;
    let placement = commands.cache.cluster.snapshot().placement.clone();
    if group.is_protected()
        && since.is_some_and(|since| placement.view.has_emptied(&group.name, since))
    {
        return Err(emptied(&group, "the events on the status page say why"));
    }
    let mut receipt = Receipt {
        group: group.name.clone(),
        is_protected: group.is_protected(),
        index_keys: group.rules().index_keys.clone(),
        view_serial: placement.view.serial().0,
        max_value: limits.max_value,
        copied: 0,
        already_here: 0,
        failures: Vec::new(),
    };
    for (index, result) in commands.import(&group, &entries, max_ttl).await.into_iter().enumerate()
    {
        match result {
            Ok(Imported::Copied) => receipt.copied += 1,
            Ok(Imported::WasHere) => receipt.already_here += 1,
            Err(error) if entries[index].is_an_index_in(&group) => {
                commands.note_refused_index(&group, &error);
                return Err(emptied(&group, &format!("an index could not be stored ({error})")));
            }
            Err(error) => {
                let may_work_later = Ending::from(&error) == Ending::Unavailable;
                receipt.failures.push(Failure {
                    at: index,
                    cause: error.to_string(),
                    may_work_later,
                })
            }
        }
    }
    Ok(HttpResponse::Ok().json(receipt))
}

/// Returns the refusal that tells the importer that a protected group has lost what was imported so
/// far.
fn emptied(group: &Group, cause: &str) -> Refusal {
    Error::Conflict(format!("the protected group {} has been emptied: {cause}", group.name)).into()
}
